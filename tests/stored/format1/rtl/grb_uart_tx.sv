// UART transmitter, 8N1. A byte is taken on a clock when valid_i and ready_o are both high.
module grb_uart_tx #(
    parameter int CLOCKS_A_BIT = 6
) (
    input  logic       clk_i,
    input  logic       rst_i,
    input  logic       valid_i,
    input  logic [7:0] data_i,
    output logic       ready_o,
    output logic       tx_o
);
  logic [8:0] shift_q;
  logic [3:0] bits_left_q;
  logic [7:0] wait_q;

  assign ready_o = bits_left_q == 4'd0 && wait_q == 8'd0;

  always_ff @(posedge clk_i) begin
    if (rst_i) begin
      tx_o        <= 1'b1;
      bits_left_q <= 4'd0;
      wait_q      <= 8'd0;
    end else if (wait_q != 8'd0) begin
      wait_q <= wait_q - 8'd1;
    end else if (bits_left_q != 4'd0) begin
      {shift_q, tx_o} <= {1'b1, shift_q};
      bits_left_q     <= bits_left_q - 4'd1;
      wait_q          <= 8'(CLOCKS_A_BIT - 1);
    end else if (valid_i) begin
      {shift_q, tx_o} <= {1'b1, data_i, 1'b0};
      bits_left_q     <= 4'd9;
      wait_q          <= 8'(CLOCKS_A_BIT - 1);
    end
  end
endmodule
