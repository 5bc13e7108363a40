// The trapezoidal shaper; flightsw/readout/shaping.py gives its equations. It moves on by one sample
// in each clock with valid_i. level_o is in sixteenths of a keV, and is 0 until ready_o.
`include "grb2_definitions.svh"

module grb_shaper (
    input  logic                               clk_i,
    input  logic                               rst_i,
    input  logic        [  `GRB_POLE_BITS-1:0] pole_i,
    input  logic        [                 4:0] ramp_i,
    input  logic        [                 5:0] span_i,
    input  logic        [  `GRB_GAIN_BITS-1:0] gain_i,
    input  logic                               valid_i,
    input  logic        [   `GRB_ADC_BITS-1:0] adc_i,
    output logic                               ready_o,
    output logic signed [`GRB_SHAPER_BITS-1:0] level_o
);
  localparam int Bits = `GRB_SHAPER_BITS;

  logic [Bits-1:0] first_line[32];
  logic [Bits-1:0] second_line[64];
  logic [Bits-1:0] step_q, once_q, twice_q, ramped_q, tail;
  logic signed [Bits-1:0] shaped_q;
  logic signed [Bits+`GRB_GAIN_BITS-1:0] scaled;
  logic [`GRB_ADC_BITS-1:0] previous_q;
  logic [6:0] at_q;
  logic [5:0] span_at;
  logic [4:0] ramp_at;
  logic full;

  assign tail    = Bits'(pole_i) * Bits'(previous_q) >> `GRB_POLE_BITS - `GRB_FRACTION_BITS;
  assign scaled  = shaped_q * $signed({1'b0, gain_i});
  assign ramp_at = at_q[4:0] - ramp_i;
  assign span_at = at_q[5:0] - span_i;
  assign full    = ready_o || at_q == 7'(`GRB_FILLING_SAMPLES);

  always_ff @(posedge clk_i) begin
    if (valid_i) begin
      first_line[at_q[4:0]]  <= twice_q;
      second_line[at_q[5:0]] <= ramped_q;
      ramped_q               <= twice_q - first_line[ramp_at];
      shaped_q               <= ramped_q - second_line[span_at];
    end
  end

  always_ff @(posedge clk_i) begin
    if (rst_i) begin
      at_q       <= '0;
      previous_q <= '0;
      step_q     <= '0;
      once_q     <= '0;
      twice_q    <= '0;
      ready_o    <= 1'b0;
      level_o    <= '0;
    end else if (valid_i) begin
      at_q       <= at_q + 7'd1;
      previous_q <= adc_i;
      step_q     <= (Bits'(adc_i) << `GRB_FRACTION_BITS) - tail;
      once_q     <= once_q + step_q;
      twice_q    <= twice_q + once_q;
      ready_o    <= full;
      if (full) level_o <= Bits'(scaled >>> `GRB_GAIN_BITS);
    end
  end
endmodule
