// The coincidence veto. It must see the future, so each sample comes out GRB_VETO_DELAY + 1 samples
// after it went in. Only a particle's outcome survives the veto. A plate is not live where a pulse
// would be vetoed, which keeps counts over live time a true rate.
`include "grb2_definitions.svh"

module grb_veto #(
    parameter int PLATES = 4
) (
    input  logic                clk_i,
    input  logic                rst_i,
    input  logic                enable_i,
    input  logic [         3:0] reach_i,
    input  logic                valid_i,
    input  logic [  PLATES-1:0] live_i,
    input  logic [3*PLATES-1:0] outcome_i,
    output logic [  PLATES-1:0] live_o,
    output logic [3*PLATES-1:0] outcome_o
);
  localparam int Delay = `GRB_VETO_DELAY;

  logic [PLATES-1:0] near;

  for (genvar plate = 0; plate < PLATES; plate++) begin : g_plate
    logic [3*Delay-1:0] outcomes_q;
    logic [Delay-1:0] lives_q;
    logic [4:0] left_q;
    logic [3:0] tap;
    logic [2:0] oldest, outcome_q;
    logic opening, vetoed, live_q;

    assign tap                   = 4'(Delay - 1) - reach_i;
    assign opening               = outcomes_q[3*tap+:3] != 3'd0;
    assign near[plate]           = opening || left_q != 5'd0;
    assign vetoed                = enable_i && (near & ~(PLATES'(1) << plate)) != '0;
    assign oldest                = outcomes_q[3*Delay-1-:3];
    assign live_o[plate]         = live_q;
    assign outcome_o[3*plate+:3] = outcome_q;

    always_ff @(posedge clk_i) begin
      if (rst_i) begin
        outcomes_q <= '0;
        lives_q    <= '0;
        left_q     <= '0;
        outcome_q  <= '0;
        live_q     <= 1'b0;
      end else if (valid_i) begin
        outcomes_q <= {outcomes_q[3*Delay-4:0], outcome_i[3*plate+:3]};
        lives_q    <= {lives_q[Delay-2:0], live_i[plate]};
        outcome_q  <= vetoed && oldest != 3'(`GRB_PARTICLE) ? 3'd0 : oldest;
        live_q     <= lives_q[Delay-1] && !vetoed;
        if (opening) left_q <= {reach_i, 1'b0};
        else if (left_q != 5'd0) left_q <= left_q - 5'd1;
      end
    end
  end
endmodule
