"""Where and how the stages compute: in torch on any device, or with OpenCV and our kernels on a CPU."""
