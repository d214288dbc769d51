"""Pictures that suit any family. Import them late, since Matplotlib is slow to load."""
