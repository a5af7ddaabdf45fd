"""What people read: the terminal, TensorBoard, plots and HTML pages."""
