from pympo.cli import main

main(prog_name="pympo")
