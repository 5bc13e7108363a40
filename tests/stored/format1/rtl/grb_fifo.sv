// First in, first out. data_o is the oldest word while valid_o is high, and pop_i then removes it. A push with
// free_o at 0 is lost and sets overflow_o until the next reset.
module grb_fifo #(
    parameter int WIDTH = 8,
    parameter int ADDRESS_BITS = 2
) (
    input  logic                  clk_i,
    input  logic                  rst_i,
    input  logic                  push_i,
    input  logic [     WIDTH-1:0] data_i,
    input  logic                  pop_i,
    output logic                  valid_o,
    output logic [     WIDTH-1:0] data_o,
    output logic [ADDRESS_BITS:0] free_o,
    output logic                  overflow_o
);
  localparam int Depth = 1 << ADDRESS_BITS;

  logic [WIDTH-1:0] memory[Depth];
  logic [ADDRESS_BITS:0] write_q, read_q, stored;
  logic write, read;

  assign stored = write_q - read_q;
  assign free_o = Depth[ADDRESS_BITS:0] - stored;
  assign write  = push_i && free_o != '0;
  assign read   = stored != '0 && (!valid_o || pop_i);

  always_ff @(posedge clk_i) begin
    if (write) memory[write_q[ADDRESS_BITS-1:0]] <= data_i;
    if (read) data_o <= memory[read_q[ADDRESS_BITS-1:0]];
  end

  always_ff @(posedge clk_i) begin
    if (rst_i) begin
      write_q    <= '0;
      read_q     <= '0;
      valid_o    <= 1'b0;
      overflow_o <= 1'b0;
    end else begin
      if (write) write_q <= write_q + 1'b1;
      if (read) read_q <= read_q + 1'b1;
      if (push_i && !write) overflow_o <= 1'b1;
      valid_o <= read || (valid_o && !pop_i);
    end
  end

`ifdef FORMAL
  `include "grb_fifo_properties.svh"
`endif
endmodule
