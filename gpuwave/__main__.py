"""``python -m gpuwave`` runs the command."""

from gpuwave._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
