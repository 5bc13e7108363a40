// UART receiver, 8N1. valid_o is high for one clock for each byte with a good stop bit.
// A reset must last two clocks, which fill the synchroniser.
module grb_uart_rx #(
    parameter int CLOCKS_A_BIT = 6
) (
    input  logic       clk_i,
    input  logic       rst_i,
    input  logic       rx_i,
    output logic       valid_o,
    output logic [7:0] data_o
);
  logic [1:0] line_q;  // rx_i is asynchronous
  logic [3:0] bits_left_q;
  logic [7:0] wait_q;

  always_ff @(posedge clk_i) begin
    line_q  <= {line_q[0], rx_i};
    valid_o <= 1'b0;
    if (rst_i) begin
      bits_left_q <= 4'd0;
    end else if (bits_left_q == 4'd0) begin
      // Half a bit on, less the clock that it took to see the edge.
      wait_q <= 8'((CLOCKS_A_BIT - 1) / 2 - 1);
      if (!line_q[1]) bits_left_q <= 4'd10;
    end else if (wait_q != 8'd0) begin
      wait_q <= wait_q - 8'd1;
    end else begin
      wait_q      <= 8'(CLOCKS_A_BIT - 1);
      bits_left_q <= bits_left_q - 4'd1;
      if (bits_left_q == 4'd10 && line_q[1]) bits_left_q <= 4'd0;  // a glitch, not a start bit
      if (bits_left_q == 4'd1) valid_o <= line_q[1];
      else data_o <= {line_q[1], data_o[7:1]};
    end
  end
endmodule
