"""A Gaussian field whose covariance is diagonal in a product of one basis per mode."""
