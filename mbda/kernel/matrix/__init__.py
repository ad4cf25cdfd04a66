"""The step for one walker with very many images, which are taken side by side."""
