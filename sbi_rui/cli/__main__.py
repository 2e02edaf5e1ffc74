from sbi_rui.cli.app import main

main()
