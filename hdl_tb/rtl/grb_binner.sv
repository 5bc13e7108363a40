// Counts the samples with valid_i. A clock after opens_i, push_o is high and record_o holds the bin
// that has ended, laid out as the payload of a bin frame. The sample that came with opens_i belongs
// to the next bin. While full_i is high a bin is lost, and the next one that is pushed says so.
`include "grb2_definitions.svh"

module grb_binner #(
    parameter int PLATES = 4
) (
    input  logic                                                  clk_i,
    input  logic                                                  rst_i,
    input  logic [                                          15:0] count_limit_i,
    input  logic                                                  valid_i,
    input  logic                                                  opens_i,
    input  logic [                                          55:0] start_i,
    input  logic [                                    PLATES-1:0] live_i,
    input  logic [                                  3*PLATES-1:0] outcome_i,
    input  logic [                                    PLATES-1:0] unsettled_i,
    input  logic                                                  pps_missing_i,
    input  logic                                                  pps_stray_i,
    input  logic                                                  upset_i,
    input  logic                                                  full_i,
    output logic                                                  push_o,
    output logic [8*(`GRB_BIN_BYTES+PLATES*`GRB_PLATE_BYTES)-1:0] record_o
);
  localparam int PlateBits = 8 * `GRB_PLATE_BYTES;
  localparam int Counters = `GRB_PARTICLE;  // one for each outcome from 1 to this, in the record's order

  logic [8*`GRB_BIN_BYTES-1:0] head;
  logic [PLATES*PlateBits-1:0] plates;
  logic [PLATES-1:0] saturated;
  logic [PLATES+1:0] flags_q;
  logic overflow_q, upset_q;

  assign head[`GRB_BIN_SECOND]      = start_i[55:24];
  assign head[`GRB_BIN_SAMPLE]      = start_i[23:0];
  assign head[`GRB_BIN_SATURATED]   = 8'(saturated);
  assign head[`GRB_BIN_UNSETTLED]   = 8'(flags_q[PLATES+1:2]);
  assign head[`GRB_BIN_PPS_MISSING] = 8'(flags_q[1]);
  assign head[`GRB_BIN_PPS_STRAY]   = 8'(flags_q[0]);
  assign head[`GRB_BIN_OVERFLOW]    = 8'(overflow_q);
  assign head[`GRB_BIN_UPSET]       = 8'(upset_q);

  always_ff @(posedge clk_i) begin
    push_o <= opens_i && !full_i;
    if (opens_i) record_o <= {head, plates};
    if (rst_i) begin
      flags_q    <= '0;
      overflow_q <= 1'b0;
      upset_q    <= 1'b0;
    end else begin
      if (valid_i) flags_q <= (opens_i ? '0 : flags_q) | {unsettled_i, pps_missing_i, pps_stray_i};
      if (opens_i) overflow_q <= full_i;
      upset_q <= upset_i || upset_q && (!opens_i || full_i);
    end
  end

  for (genvar plate = 0; plate < PLATES; plate++) begin : g_plate
    localparam int Base = (PLATES - 1 - plate) * PlateBits;
    logic [Counters:0] stopped;

    assign saturated[plate] = stopped != '0;

    for (genvar outcome = 1; outcome <= Counters; outcome++) begin : g_outcome
      grb_counter #(.WIDTH(16)) u_pulses (
          .clk_i, .rst_i, .restart_i(opens_i), .add_i(valid_i && outcome_i[3*plate+:3] == 3'(outcome)),
          .limit_i(count_limit_i), .count_o(plates[Base+PlateBits-16*outcome+:16]), .saturated_o(stopped[outcome])
      );
    end
    grb_counter #(.WIDTH(24)) u_live (
        .clk_i, .rst_i, .restart_i(opens_i), .add_i(valid_i && live_i[plate]), .limit_i(24'hffffff),
        .count_o(plates[Base+`GRB_PLATE_LIVE]), .saturated_o(stopped[0])
    );
  end
endmodule
