"""One module for each stage. A stage is a function from resolved inputs and earlier stages to one result."""
