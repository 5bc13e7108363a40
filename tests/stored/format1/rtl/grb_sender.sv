// Chooses what grb_frame_tx sends. Without handshake_i, each bin goes once, and replies go between bins. With
// it, the oldest bin goes before each reply, and is popped only by a command that wants the one after it.
`include "grb_definitions.svh"

module grb_sender #(
    parameter int RECORD_BYTES = 14
) (
    input  logic                                          clk_i,
    input  logic                                          rst_i,
    input  logic                                          handshake_i,
    input  logic                                          command_i,
    input  logic [                                   7:0] wanted_i,
    input  logic                                          record_valid_i,
    input  logic [                    8*RECORD_BYTES-1:0] record_i,
    output logic                                          record_pop_o,
    input  logic                                          reply_valid_i,
    input  logic [                                   7:0] reply_sequence_i,
    input  logic [                8*`GRB_REPLY_BYTES-1:0] reply_i,
    output logic                                          reply_done_o,
    output logic                                          valid_o,
    output logic [8*(`GRB_HEADER_BYTES+RECORD_BYTES)-1:0] frame_o,
    input  logic                                          done_i
);
  /* verilator lint_off UNUSEDSIGNAL */  // only the index is needed of it
  logic [8*`GRB_BIN_BYTES-1:0] head;
  /* verilator lint_on UNUSEDSIGNAL */
  logic [8*`GRB_HEADER_BYTES-1:0] header;
  logic [7:0] bins_sent_q;
  logic bin_q, reply_q, offered_q;

  assign head = record_i[8*RECORD_BYTES-1-:8*`GRB_BIN_BYTES];
  assign header[`GRB_HEADER_SYNC] = `GRB_SYNC;
  assign header[`GRB_HEADER_KIND] = bin_q ? `GRB_KIND_BIN : `GRB_KIND_REPLY;
  assign header[`GRB_HEADER_SEQUENCE] = bin_q ? bins_sent_q : reply_sequence_i;
  assign header[`GRB_HEADER_WANTED] = 8'd0;
  assign header[`GRB_HEADER_LENGTH] = bin_q ? 8'(RECORD_BYTES) : 8'(`GRB_REPLY_BYTES);

  assign valid_o = bin_q || reply_q;
  assign frame_o = {header, bin_q ? record_i : {reply_i, {(8 * (RECORD_BYTES - `GRB_REPLY_BYTES)) {1'b0}}}};
  assign reply_done_o = reply_q && done_i;
  assign record_pop_o = handshake_i ? command_i && wanted_i == 8'(head[`GRB_BIN_INDEX]) + 8'd1 : bin_q && done_i;

  always_ff @(posedge clk_i) begin
    if (rst_i) begin
      {bin_q, reply_q, offered_q} <= 3'd0;
      bins_sent_q <= 8'd0;
    end else if (valid_o) begin
      if (done_i) begin
        {bin_q, reply_q} <= 2'd0;
        offered_q <= bin_q;
        if (bin_q) bins_sent_q <= bins_sent_q + 8'd1;
      end
    end else if (record_valid_i && (handshake_i ? reply_valid_i && !offered_q : !reply_valid_i)) begin
      bin_q <= 1'b1;
    end else begin
      reply_q <= reply_valid_i;
    end
  end
endmodule
