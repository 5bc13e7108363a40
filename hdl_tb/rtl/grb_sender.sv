// Stores the bins, and chooses what grb_frame_tx sends. Without handshake_i, each bin goes once, and
// replies go between bins. With it, all bins that are stored when a command comes go before its reply,
// and a bin is dropped only once a command wants a later one. The bins are numbered as they are
// stored, so those that were lost leave no gap that the host could wait for. room_o counts the free
// places, and push_i must be low without one. clear_i empties the store, but lets a frame finish.
`include "grb2_definitions.svh"

module grb_sender #(
    parameter int RECORD_BYTES = 14
) (
    input  logic                                          clk_i,
    input  logic                                          rst_i,
    input  logic                                          clear_i,
    input  logic                                          handshake_i,
    input  logic                                          command_i,
    input  logic [                                   7:0] wanted_i,
    input  logic                                          push_i,
    input  logic [                    8*RECORD_BYTES-1:0] record_i,
    output logic [                                   7:0] room_o,
    input  logic                                          reply_valid_i,
    input  logic [                                   7:0] reply_sequence_i,
    input  logic [                8*`GRB_REPLY_BYTES-1:0] reply_i,
    output logic                                          reply_done_o,
    output logic                                          valid_o,
    output logic [8*(`GRB_HEADER_BYTES+RECORD_BYTES)-1:0] frame_o,
    input  logic                                          done_i,
    output logic                                          upset_o
);
  localparam int PlaceBits = $clog2(`GRB_STORED_BINS);
  localparam int Padding = 8 * (RECORD_BYTES - `GRB_REPLY_BYTES);

  logic [8*RECORD_BYTES-1:0] store[`GRB_STORED_BINS];
  // The numbers of the next bin to store, the oldest kept, the next to send, and the first not to send.
  logic [7:0] newest, oldest, next, stop, newest_d, oldest_d, next_d, stop_d;
  logic replying_q, sending;

  function automatic logic [8*`GRB_HEADER_BYTES-1:0] header(input logic [7:0] kind, number, length);
    header[`GRB_HEADER_SYNC]     = 8'(`GRB_SYNC);
    header[`GRB_HEADER_KIND]     = kind;
    header[`GRB_HEADER_SEQUENCE] = number;
    header[`GRB_HEADER_WANTED]   = 8'd0;
    header[`GRB_HEADER_LENGTH]   = length;
  endfunction

  assign sending      = !valid_o && (handshake_i ? reply_valid_i && next != stop : !reply_valid_i && next != newest);
  assign newest_d     = newest + 8'(push_i);
  assign oldest_d     = !handshake_i ? next : command_i && 8'(wanted_i - oldest) <= 8'(newest - oldest) ? wanted_i : oldest;
  assign next_d       = handshake_i && command_i ? oldest_d : next + 8'(sending);
  assign stop_d       = command_i || !handshake_i ? newest : stop;
  assign room_o       = 8'(`GRB_STORED_BINS) - (newest - oldest);
  assign reply_done_o = replying_q && done_i;

  grb_tmr #(.WIDTH(32)) u_numbers (
      .clk_i, .rst_i(clear_i), .reset_value_i(32'd0), .load_i(1'b1), .value_i({newest_d, oldest_d, next_d, stop_d}),
      .value_o({newest, oldest, next, stop}), .upset_o
  );

  always_ff @(posedge clk_i) begin
    if (push_i) store[newest[PlaceBits-1:0]] <= record_i;
    if (rst_i || done_i) begin
      valid_o    <= 1'b0;
      replying_q <= 1'b0;
    end else if (sending) begin
      valid_o <= 1'b1;
      frame_o <= {header(`GRB_KIND_BIN, next, 8'(RECORD_BYTES)), store[next[PlaceBits-1:0]]};
    end else if (reply_valid_i && !valid_o) begin
      valid_o    <= 1'b1;
      replying_q <= 1'b1;
      frame_o    <= {header(`GRB_KIND_REPLY, reply_sequence_i, 8'(`GRB_REPLY_BYTES)), reply_i, {Padding{1'b0}}};
    end
  end
endmodule
