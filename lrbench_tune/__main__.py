from lrbench_tune.cli import main

main()
