// Sends frame_i, whose header is in its most significant bytes, and then its CRC. The caller holds valid_i
// and frame_i until the clock in which done_o is high. Bytes leave on a clock with valid_o and ready_i high.
`include "grb_definitions.svh"

module grb_frame_tx #(
    parameter int BYTES = 16
) (
    input  logic               clk_i,
    input  logic               rst_i,
    input  logic               valid_i,
    input  logic [8*BYTES-1:0] frame_i,
    output logic               done_o,
    output logic               valid_o,
    output logic [        7:0] data_o,
    input  logic               ready_i
);
  /* verilator lint_off UNUSEDSIGNAL */  // only the length is needed of it
  logic [8*`GRB_HEADER_BYTES-1:0] header;
  /* verilator lint_on UNUSEDSIGNAL */
  logic [7:0] sent_q, size;
  logic [15:0] crc_q, crc_d;

  grb_crc16 u_crc (.crc_i(crc_q), .data_i(data_o), .crc_o(crc_d));

  assign header  = frame_i[8*BYTES-1-:8*`GRB_HEADER_BYTES];
  assign size    = 8'(`GRB_HEADER_BYTES) + header[`GRB_HEADER_LENGTH];
  assign valid_o = valid_i;
  assign data_o  = sent_q < size ? frame_i[8*(BYTES-1-32'(sent_q))+:8] : sent_q == size ? crc_q[15:8] : crc_q[7:0];
  assign done_o  = valid_i && ready_i && sent_q > size;

  always_ff @(posedge clk_i) begin
    if (rst_i || done_o) begin
      sent_q <= 8'd0;
    end else if (valid_i && ready_i) begin
      sent_q <= sent_q + 8'd1;
      if (sent_q < size) crc_q <= sent_q == 8'd0 ? 16'hffff : crc_d;
    end
  end
endmodule
