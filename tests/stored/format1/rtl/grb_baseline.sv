// Subtracts the baseline; signal_o follows a sample with valid_i one clock later. The baseline starts at the
// first sample and creeps towards every sample that is level with the one before, so pulses hardly move it.
`include "grb_definitions.svh"

module grb_baseline (
    input  logic                            clk_i,
    input  logic                            rst_i,
    input  logic                            valid_i,
    input  logic        [`GRB_ADC_BITS-1:0] adc_i,
    output logic signed [  `GRB_ADC_BITS:0] signal_o
);
  localparam int Bits = `GRB_ADC_BITS;
  localparam int Fraction = `GRB_BASELINE_FRACTION_BITS;

  logic [Bits+Fraction-1:0] baseline_q, baseline, target;
  logic [Bits-1:0] previous_q;
  logic [Bits:0] change;
  logic started_q, level;

  assign target   = {adc_i, 1'b1, {(Fraction - 1) {1'b0}}};
  assign baseline = started_q ? baseline_q : target;
  assign change   = {1'b0, adc_i} - {1'b0, previous_q} + 1'b1;
  assign level    = !started_q || change <= 2;

  always_ff @(posedge clk_i) begin
    if (rst_i) begin
      started_q <= 1'b0;
    end else if (valid_i) begin
      started_q  <= 1'b1;
      previous_q <= adc_i;
      signal_o   <= {1'b0, adc_i} - {1'b0, baseline[Fraction+:Bits]};
      if (level) baseline_q <= target > baseline ? baseline + 1'b1 : baseline - 1'b1;
    end
  end
endmodule
