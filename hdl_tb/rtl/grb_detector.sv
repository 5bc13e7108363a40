// Finds one plate's pulses; flightsw/readout/shaping.py gives the rules. A pulse's outcome_o comes
// inspect_i + 1 samples after its start, with its height_o. live_o is as late, and marks the samples
// that could have started a pulse. edges_i holds the channels' edges 32 bits apart.
`include "grb2_definitions.svh"

module grb_detector (
    input  logic                                   clk_i,
    input  logic                                   rst_i,
    input  logic        [       `GRB_ADC_BITS-1:0] threshold_i,
    input  logic        [32*(`GRB_CHANNELS+1)-1:0] edges_i,
    input  logic        [       `GRB_ADC_BITS-1:0] upper_level_i,
    input  logic        [                     5:0] peaking_i,
    input  logic        [                     5:0] inspect_i,
    input  logic                                   reject_i,
    input  logic        [                     5:0] half_life_i,
    input  logic        [                     9:0] dead_i,
    input  logic        [                     9:0] particle_dead_i,
    input  logic                                   valid_i,
    input  logic                                   usable_i,
    input  logic signed [                    15:0] signal_i,
    output logic                                   live_o,
    output logic        [                     2:0] outcome_o,
    output logic signed [                    15:0] height_o
);
  logic signed [15:0] threshold, tail_q;
  logic [63:0] history_q;
  logic [9:0] age_q;
  logic [5:0] tail_age_q, tail_age, tap;
  logic armed_q, idle, particle, piled, finished;

  function automatic logic [2:0] edges_reached(input logic [15:0] height);
    edges_reached = 3'd0;
    for (int number = 0; number <= `GRB_CHANNELS; number++) begin
      edges_reached = edges_reached + 3'(32'(height) >= edges_i[32*number+:32]);
    end
  endfunction

  function automatic logic [2:0] outcome_of(input logic [2:0] channel);
    if (particle) outcome_of = 3'(`GRB_PARTICLE);
    else if (channel == 3'd0 || channel > 3'(`GRB_CHANNELS)) outcome_of = 3'(`GRB_OUTSIDE);
    else outcome_of = piled ? 3'(`GRB_PILED) : channel;
  endfunction

  assign threshold = 16'(threshold_i);
  assign idle      = age_q == 10'd0 && armed_q && usable_i;
  assign particle  = height_o >= $signed(16'(upper_level_i));
  assign piled     = reject_i && signal_i >= threshold + (height_o >>> 2);
  assign finished  = age_q >= 10'(inspect_i) && age_q + 10'd1 >= (particle ? particle_dead_i : dead_i);
  assign tail_age  = tail_age_q + 6'd1;
  assign tap       = inspect_i - 6'd1;

  always_ff @(posedge clk_i) begin
    if (rst_i) begin
      live_o     <= 1'b0;
      outcome_o  <= '0;
      height_o   <= '0;
      history_q  <= '0;
      age_q      <= '0;
      armed_q    <= 1'b0;
      tail_q     <= '0;  // its age means nothing until it rises
    end else if (valid_i) begin
      live_o    <= history_q[tap];
      history_q <= {history_q[62:0], idle};
      outcome_o <= '0;
      if (age_q != 10'd0) begin
        if (age_q == 10'(inspect_i)) outcome_o <= outcome_of(edges_reached(height_o));
        if (age_q == 10'(peaking_i)) height_o <= signal_i[15] ? '0 : signal_i;
        age_q <= finished ? '0 : age_q + 10'd1;
      end else if (idle && signal_i >= threshold) begin
        age_q <= 10'd1;
      end
      armed_q <= signal_i > -threshold && signal_i < threshold && tail_q >>> 1 < threshold;
      if (signal_i > tail_q) begin
        tail_q     <= signal_i;
        tail_age_q <= '0;
      end else if (tail_age == half_life_i) begin
        tail_q     <= tail_q >>> 1;
        tail_age_q <= '0;
      end else begin
        tail_age_q <= tail_age;
      end
    end
  end
endmodule
