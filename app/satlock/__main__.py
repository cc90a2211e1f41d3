from satlock.cli import main

main()
