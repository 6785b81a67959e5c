from hf_watermark.tools.cli.app import main

if __name__ == "__main__":
    main()
