// Counts the samples with valid_i. In a clock with opens_i, record_o holds the bin that has just ended, laid
// out as the payload of a bin frame, and that clock's sample belongs to the next.
`include "grb_definitions.svh"

module grb_binner #(
    parameter int PLATES = 4
) (
    input  logic                                                  clk_i,
    input  logic                                                  rst_i,
    input  logic [                                          15:0] count_limit_i,
    input  logic                                                  valid_i,
    input  logic                                                  opens_i,
    input  logic [                                    PLATES-1:0] live_i,
    input  logic [                                    PLATES-1:0] count_i,
    input  logic [                                    PLATES-1:0] particle_i,
    input  logic                                                  pps_missing_i,
    input  logic                                                  overflow_i,
    output logic [8*(`GRB_BIN_BYTES+PLATES*`GRB_PLATE_BYTES)-1:0] record_o
);
  localparam int PlateBits = 8 * `GRB_PLATE_BYTES;

  logic [8*`GRB_BIN_BYTES-1:0] head;
  logic [PLATES-1:0] saturated;
  logic [31:0] index_q;

  assign head[`GRB_BIN_INDEX] = index_q;
  assign head[`GRB_BIN_SATURATED] = 8'(saturated);
  assign head[`GRB_BIN_PPS_MISSING] = 8'(pps_missing_i);
  assign head[`GRB_BIN_OVERFLOW] = 8'(overflow_i);
  assign record_o[PLATES*PlateBits+:8*`GRB_BIN_BYTES] = head;

  always_ff @(posedge clk_i) begin
    if (rst_i) index_q <= 32'd0;
    else if (opens_i) index_q <= index_q + 32'd1;
  end

  for (genvar plate = 0; plate < PLATES; plate++) begin : g_plate
    logic [PlateBits-1:0] fields;
    logic [2:0] stopped;

    assign saturated[plate] = stopped != 3'd0;
    assign record_o[(PLATES-1-plate)*PlateBits+:PlateBits] = fields;

    grb_counter #(.WIDTH(16)) u_counts (
        .clk_i, .rst_i, .restart_i(opens_i), .add_i(valid_i && count_i[plate]), .limit_i(count_limit_i),
        .count_o(fields[`GRB_PLATE_COUNTS]), .saturated_o(stopped[0])
    );
    grb_counter #(.WIDTH(16)) u_particles (
        .clk_i, .rst_i, .restart_i(opens_i), .add_i(valid_i && particle_i[plate]), .limit_i(count_limit_i),
        .count_o(fields[`GRB_PLATE_PARTICLES]), .saturated_o(stopped[1])
    );
    grb_counter #(.WIDTH(24)) u_live (
        .clk_i, .rst_i, .restart_i(opens_i), .add_i(valid_i && live_i[plate]), .limit_i(24'hffffff),
        .count_o(fields[`GRB_PLATE_LIVE]), .saturated_o(stopped[2])
    );
  end
endmodule
