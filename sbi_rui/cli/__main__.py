from sbi_rui.cli import main

main()
