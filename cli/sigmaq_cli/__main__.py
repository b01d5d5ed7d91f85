from sigmaq_cli.main import main

main()
