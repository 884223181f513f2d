from sixfs.cli.main import main

main()
