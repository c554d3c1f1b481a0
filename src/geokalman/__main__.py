from geokalman.cli.main import main

main()
