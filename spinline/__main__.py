from spinline.cli import main

main()
