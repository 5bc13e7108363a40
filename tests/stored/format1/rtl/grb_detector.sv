// Finds pulses in one plate; the outputs follow a sample with valid_i one clock later. Undoing the decay makes
// each pulse a step, even on another's tail. Steps within the peaking time pile up, and the peak of their sum
// is the height: in_window_o or particle_o comes with the last sample of that time. idle_o marks the samples
// that could start a pulse, and start_o those that did.
`include "grb_definitions.svh"

module grb_detector (
    input  logic                            clk_i,
    input  logic                            rst_i,
    input  logic        [`GRB_ADC_BITS-1:0] threshold_i,
    input  logic        [`GRB_ADC_BITS-1:0] window_low_i,
    input  logic        [`GRB_ADC_BITS-1:0] window_high_i,
    input  logic        [`GRB_ADC_BITS-1:0] upper_level_i,
    input  logic        [              3:0] peaking_i,
    input  logic        [              9:0] dead_i,
    input  logic        [              9:0] particle_dead_i,
    input  logic                            valid_i,
    input  logic signed [  `GRB_ADC_BITS:0] signal_i,
    output logic                            idle_o,
    output logic                            start_o,
    output logic                            in_window_o,
    output logic                            particle_o
);
  localparam int Bits = `GRB_ADC_BITS + 4;  // holds the sum of 15 steps
  localparam logic signed [Bits-1:0] RoundUp = (1 << `GRB_DECAY_SHIFT) - 1;

  logic signed [Bits-1:0] sample, previous_q, step, total_q, total, peak_q, peak;
  logic [9:0] age_q, age;
  logic idle, start, decided, particle_q, particle, finished;

  assign sample   = {{3{signal_i[`GRB_ADC_BITS]}}, signal_i};
  assign step     = sample - previous_q + ((previous_q + RoundUp) >>> `GRB_DECAY_SHIFT);
  assign idle     = age_q == 10'd0;
  assign start    = idle && step >= $signed({4'd0, threshold_i});
  assign age      = age_q + 10'd1;
  assign total    = idle ? step : total_q + step;
  assign peak     = idle || total > peak_q ? total : peak_q;
  assign decided  = (start || !idle) && age == {6'd0, peaking_i};
  assign particle = decided ? peak >= $signed({4'd0, upper_level_i}) : particle_q;
  assign finished = age >= {6'd0, peaking_i} && age >= (particle ? particle_dead_i : dead_i);

  always_ff @(posedge clk_i) begin
    if (rst_i) begin
      previous_q <= '0;
      age_q      <= 10'd0;
      particle_q <= 1'b0;
    end else if (valid_i) begin
      previous_q  <= sample;
      total_q     <= total;
      peak_q      <= peak;
      particle_q  <= particle;
      idle_o      <= idle;
      start_o     <= start;
      particle_o  <= decided && particle;
      in_window_o <= decided && !particle && peak >= $signed({4'd0, window_low_i}) && peak < $signed({4'd0, window_high_i});
      if (start || !idle) age_q <= finished ? 10'd0 : age;
    end
  end
endmodule
