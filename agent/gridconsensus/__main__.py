from gridconsensus.cli.main import main

main()
