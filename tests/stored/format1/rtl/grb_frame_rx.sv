// Receives a frame, and hands it on only once its CRC is right: start_o with header_o, then a payload byte
// each clock, then done_o. It cannot be stalled. bad_o marks a frame with a wrong CRC. Input bytes must come
// at least 60 clocks apart, so that a payload has left before the next one begins.
`include "grb_definitions.svh"

module grb_frame_rx (
    input  logic                             clk_i,
    input  logic                             rst_i,
    input  logic                             valid_i,
    input  logic [                      7:0] data_i,
    output logic                             start_o,
    output logic [8*`GRB_HEADER_BYTES - 1:0] header_o,
    output logic                             valid_o,
    output logic [                      7:0] data_o,
    output logic                             done_o,
    output logic                             bad_o
);
  localparam logic [8:0] HeaderBytes = 9'(`GRB_HEADER_BYTES);

  logic [7:0] payload[256];
  logic [8:0] received_q;
  logic [15:0] crc_q, crc_d;
  logic [7:0] next_q, length_q;
  logic replaying_q, last;

  grb_crc16 u_crc (.crc_i(crc_q), .data_i(data_i), .crc_o(crc_d));

  assign last = received_q > HeaderBytes && received_q == HeaderBytes + 9'(header_o[`GRB_HEADER_LENGTH]) + 9'd1;

  always_ff @(posedge clk_i) begin
    if (valid_i && received_q >= HeaderBytes && !last) payload[8'(received_q-HeaderBytes)] <= data_i;
    data_o <= payload[next_q];
  end

  always_ff @(posedge clk_i) begin
    {start_o, valid_o, done_o, bad_o} <= 4'd0;
    if (rst_i) begin
      received_q  <= 9'd0;
      replaying_q <= 1'b0;
    end else begin
      if (replaying_q) begin
        next_q      <= next_q + 8'd1;
        valid_o     <= next_q != length_q;
        done_o      <= next_q == length_q;
        replaying_q <= next_q != length_q;
      end
      if (valid_i && (received_q != 9'd0 || data_i == `GRB_SYNC)) begin
        received_q <= last ? 9'd0 : received_q + 9'd1;
        crc_q      <= received_q == 9'd0 ? 16'hffff : crc_d;
        if (received_q < HeaderBytes) header_o <= {header_o[8*`GRB_HEADER_BYTES-9:0], data_i};
        if (last) begin
          start_o     <= crc_d == 16'd0;
          bad_o       <= crc_d != 16'd0;
          replaying_q <= crc_d == 16'd0;
          next_q      <= 8'd0;
          length_q    <= header_o[`GRB_HEADER_LENGTH];
        end
      end
    end
  end
endmodule
