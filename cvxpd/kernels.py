"""`python -m cvxpd.kernels`, for the scripts and images that run it after installing."""

if __name__ == "__main__":
    print("Nothing needs doing: cvxpd is compiled when it is installed.")
