// Carries out the commands from grb_frame_rx. reply_valid_o then stays high until reply_done_i, and commands
// that start meanwhile are ignored. Events that repeat the sequence number just accepted are a retry: they
// are confirmed again, and not queued twice.
`include "grb_definitions.svh"

module grb_commands (
    input  logic                           clk_i,
    input  logic                           rst_i,
    input  logic                           start_i,
    /* verilator lint_off UNUSEDSIGNAL */  // the sync byte has been checked, and `wanted` is for grb_sender
    input  logic [8*`GRB_HEADER_BYTES-1:0] header_i,
    /* verilator lint_on UNUSEDSIGNAL */
    input  logic                           valid_i,
    input  logic [                    7:0] data_i,
    input  logic                           done_i,
    output logic                           accepted_o,
    output logic [                    7:0] address_o,
    output logic                           write_o,
    output logic [                   31:0] value_o,
    input  logic                           readable_i,
    input  logic                           writable_i,
    input  logic                           running_i,
    input  logic [                   15:0] event_room_i,
    output logic                           event_push_o,
    output logic [ 8*`GRB_EVENT_BYTES-1:0] event_o,
    output logic                           reply_valid_o,
    output logic [                    7:0] sequence_o,
    output logic [                    7:0] status_o,
    input  logic                           reply_done_i
);
  logic [8*`GRB_WRITE_BYTES-1:0] payload_q;
  logic [7:0] kind_q, length_q;
  logic [1:0] part_q;
  logic active_q, queueing_q, queued_q;
  logic whole_events, retry, fits, allowed;

  assign accepted_o   = start_i && !reply_valid_o;
  assign whole_events = header_i[`GRB_HEADER_KIND] == `GRB_KIND_EVENTS && 2'(header_i[`GRB_HEADER_LENGTH]) == 2'd0 && running_i;
  assign retry        = queued_q && header_i[`GRB_HEADER_SEQUENCE] == sequence_o;
  assign fits         = 16'(header_i[`GRB_HEADER_LENGTH]) >> 2 <= event_room_i;

  assign address_o    = kind_q == `GRB_KIND_WRITE ? payload_q[`GRB_WRITE_ADDRESS] : payload_q[`GRB_READ_ADDRESS];
  assign value_o      = payload_q[`GRB_WRITE_VALUE];
  assign event_o      = payload_q[8*`GRB_EVENT_BYTES-1:0];
  assign allowed      = (kind_q == `GRB_KIND_POLL && length_q == 8'd0)
                     || (kind_q == `GRB_KIND_READ && length_q == 8'(`GRB_READ_BYTES) && readable_i)
                     || (kind_q == `GRB_KIND_WRITE && length_q == 8'(`GRB_WRITE_BYTES) && writable_i);
  assign write_o      = active_q && done_i && allowed && kind_q == `GRB_KIND_WRITE;

  always_ff @(posedge clk_i) begin
    event_push_o <= active_q && valid_i && queueing_q && part_q == 2'd3;
    if (rst_i) begin
      {active_q, queued_q, reply_valid_o} <= 3'd0;
      payload_q <= '0;
    end else if (accepted_o) begin
      active_q   <= 1'b1;
      part_q     <= 2'd0;
      kind_q     <= header_i[`GRB_HEADER_KIND];
      length_q   <= header_i[`GRB_HEADER_LENGTH];
      sequence_o <= header_i[`GRB_HEADER_SEQUENCE];
      queueing_q <= whole_events && !retry && fits;
      queued_q   <= whole_events && (retry || fits);
      status_o   <= !whole_events ? `GRB_STATUS_REJECTED : retry || fits ? `GRB_STATUS_DONE : `GRB_STATUS_NO_ROOM;
    end else if (active_q && valid_i) begin
      part_q    <= part_q + 2'd1;
      payload_q <= {payload_q[8*`GRB_WRITE_BYTES-9:0], data_i};
    end else if (active_q && done_i) begin
      active_q      <= 1'b0;
      reply_valid_o <= 1'b1;
      if (allowed) status_o <= `GRB_STATUS_DONE;
    end else if (reply_done_i) begin
      reply_valid_o <= 1'b0;
    end
  end
endmodule
