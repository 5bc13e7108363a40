// Subtracts the baseline from the trapezoid, and gives the rest in keV. The baseline is a running
// mean of the samples within threshold_i of it. If too few are, it starts again from the present
// level, and settled_o stays low until the samples have confirmed it.
`include "grb2_definitions.svh"

module grb_baseline (
    input  logic                               clk_i,
    input  logic                               rst_i,
    input  logic        [   `GRB_ADC_BITS-1:0] threshold_i,
    input  logic                               valid_i,
    input  logic signed [`GRB_SHAPER_BITS-1:0] level_i,
    output logic signed [                15:0] signal_o,
    output logic                               settled_o
);
  localparam int Bits = `GRB_SHAPER_BITS + `GRB_BASELINE_BITS;
  localparam logic signed [Bits-1:0] Limit = `GRB_SIGNAL_LIMIT;
  localparam logic [9:0] Lost = `GRB_ASTRAY_LIMIT, Relief = `GRB_ASTRAY_RELIEF;

  logic signed [Bits-1:0] baseline_q, level, difference, kev;
  logic signed [15:0] signal, threshold;
  logic [9:0] astray_q;

  assign level      = {{`GRB_BASELINE_BITS{level_i[`GRB_SHAPER_BITS-1]}}, level_i};
  assign difference = level - (baseline_q >>> `GRB_BASELINE_BITS);
  assign kev        = difference >>> `GRB_FRACTION_BITS;
  assign signal     = 16'(kev > Limit ? Limit : kev < -Limit ? -Limit : kev);
  assign threshold  = 16'(threshold_i);

  always_ff @(posedge clk_i) begin
    if (rst_i) begin
      baseline_q <= '0;
      astray_q   <= Lost;
      settled_o  <= 1'b0;
      signal_o   <= '0;
    end else if (valid_i) begin
      signal_o <= signal;
      if (astray_q == Lost) begin
        baseline_q <= level << `GRB_BASELINE_BITS;
        astray_q   <= Lost >> 1;
        settled_o  <= 1'b0;
      end else if (signal > -threshold && signal < threshold) begin
        baseline_q <= baseline_q + difference;
        if (astray_q < Relief) begin
          astray_q  <= '0;
          settled_o <= 1'b1;
        end else begin
          astray_q <= astray_q - Relief;
        end
      end else begin
        astray_q <= astray_q + 10'd1;
      end
    end
  end
endmodule
