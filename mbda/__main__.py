from mbda.cli.main import main

main()
