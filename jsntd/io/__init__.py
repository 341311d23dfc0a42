"""Files in and out: readers for data, and the formats that results are saved in."""
