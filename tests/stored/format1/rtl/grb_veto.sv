// The coincidence veto. It must see the future, so each sample comes out, with valid_o, a clock after the
// sample that is GRB_VETO_DELAY later went in. A pulse's outcome is moved to the sample that started it. A
// plate is not live where a pulse would be vetoed, which keeps counts over live time a true rate.
`include "grb_definitions.svh"

module grb_veto #(
    parameter int PLATES = 4
) (
    input  logic              clk_i,
    input  logic              rst_i,
    input  logic              enable_i,
    input  logic [       3:0] reach_i,
    input  logic [       3:0] peaking_i,
    input  logic              valid_i,
    input  logic [PLATES-1:0] idle_i,
    input  logic [PLATES-1:0] start_i,
    input  logic [PLATES-1:0] in_window_i,
    input  logic [PLATES-1:0] particle_i,
    input  logic              pps_i,
    output logic              valid_o,
    output logic [PLATES-1:0] live_o,
    output logic [PLATES-1:0] count_o,
    output logic [PLATES-1:0] particle_o,
    output logic              pps_o
);
  localparam int Delay = `GRB_VETO_DELAY;

  logic [Delay-1:0] filled_q, pps_q;
  logic [PLATES-1:0] near, vetoed, idle, in_window, particle;

  always_ff @(posedge clk_i) begin
    valid_o    <= valid_i && filled_q[Delay-1] && !rst_i;
    live_o     <= idle & ~vetoed;
    count_o    <= in_window & ~vetoed;
    particle_o <= particle;
    pps_o      <= pps_q[Delay-1];
    if (rst_i) begin
      filled_q <= '0;
    end else if (valid_i) begin
      filled_q <= {filled_q[Delay-2:0], 1'b1};
      pps_q    <= {pps_q[Delay-2:0], pps_i};
    end
  end

  for (genvar plate = 0; plate < PLATES; plate++) begin : g_plate
    logic [Delay-1:0] idle_q, start_q, in_window_q, particle_q;
    logic [4:0] left_q;
    logic opening;

    assign opening          = start_q[4'(Delay-1)-reach_i];
    assign near[plate]      = opening || left_q != 5'd0;
    assign vetoed[plate]    = enable_i && (near & ~(PLATES'(1) << plate)) != '0;
    assign idle[plate]      = idle_q[Delay-1];
    assign in_window[plate] = in_window_q[Delay-1];
    assign particle[plate]  = particle_q[Delay-1];

    always_ff @(posedge clk_i) begin
      if (rst_i) begin
        {start_q, in_window_q, particle_q} <= '0;
        left_q <= 5'd0;
      end else if (valid_i) begin
        idle_q      <= {idle_q[Delay-2:0], idle_i[plate]};
        start_q     <= {start_q[Delay-2:0], start_i[plate]};
        in_window_q <= in_window_q << 1 | Delay'(in_window_i[plate]) << (peaking_i - 4'd1);
        particle_q  <= particle_q << 1 | Delay'(particle_i[plate]) << (peaking_i - 4'd1);
        if (opening) left_q <= {reach_i, 1'b0};
        else if (left_q != 5'd0) left_q <= left_q - 5'd1;
      end
    end
  end
endmodule
