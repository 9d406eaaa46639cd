from gpucluster.app.cli.main import main

main(prog_name="gpucluster")
