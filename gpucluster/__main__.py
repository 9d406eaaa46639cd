from gpucluster.cli.main import main

main(prog_name="gpucluster")
