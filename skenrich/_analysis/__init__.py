"""What the three public analyses do with a real trial before and after its evaluation."""
