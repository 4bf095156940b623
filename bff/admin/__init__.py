"""What an operator uses: actions such as block and pause, reports and the console."""
