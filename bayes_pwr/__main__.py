from bayes_pwr.cli.main import main

if __name__ == "__main__":
    main()
