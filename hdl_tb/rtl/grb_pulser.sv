// Makes ADC samples from the host's words: single pulses at given times, and the rates at which it
// draws pulses by itself. A word is held on event_i until pop_o. A sample leaves, with valid_o, only
// while an event lies in the future and ready_i is high: time stands still otherwise, so a slow link
// changes no result. flightsw/readout/pulser.py gives the arithmetic.
`include "grb2_definitions.svh"

module grb_pulser #(
    parameter int PLATES = 4
) (
    input  logic                            clk_i,
    input  logic                            rst_i,
    input  logic [       `GRB_ADC_BITS-1:0] pedestal_i,
    input  logic [      `GRB_POLE_BITS-1:0] pole_i,
    input  logic [                    31:0] seed_i,
    input  logic                            valid_i,
    input  logic [  8*`GRB_EVENT_BYTES-1:0] event_i,
    output logic                            pop_o,
    input  logic                            ready_i,
    output logic                            valid_o,
    output logic [PLATES*`GRB_ADC_BITS-1:0] adc_o,
    output logic                            pps_o
);
  localparam int Bits = `GRB_ADC_BITS;
  localparam int LevelBits = Bits + `GRB_FRACTION_BITS;
  localparam int ChanceBits = `GRB_CHANCE_BITS;

  logic [13*`GRB_BANDS-1:0] lows_q, widths_q;
  logic [14:0] waited_q;
  logic [2:0] band;
  logic pps_q, setting, playing, step;

  function automatic logic [LevelBits-1:0] raised(input logic [LevelBits-1:0] level, input logic [Bits-1:0] height);
    logic [LevelBits:0] sum;
    sum    = {1'b0, level} + {1'b0, height, `GRB_FRACTION_BITS'd0};
    raised = sum[LevelBits] ? '1 : sum[LevelBits-1:0];
  endfunction

  assign band    = event_i[`GRB_SETTING_BAND];
  assign setting = valid_i && event_i[`GRB_EVENT_SETTING];
  assign playing = valid_i && !setting && waited_q == event_i[`GRB_EVENT_DELAY];
  assign pop_o   = setting || playing;
  assign step    = valid_i && !pop_o && ready_i;

  always_ff @(posedge clk_i) begin
    valid_o <= step;
    pps_o   <= pps_q;
    if (rst_i) begin
      waited_q <= '0;
      pps_q    <= 1'b0;
      lows_q   <= '0;
      widths_q <= '0;
    end else if (setting) begin
      if (event_i[`GRB_SETTING_PLATE] == 3'(`GRB_BAND_LOW)) lows_q[13*band+:13] <= event_i[12:0];
      if (event_i[`GRB_SETTING_PLATE] == 3'(`GRB_BAND_WIDTH)) widths_q[13*band+:13] <= event_i[12:0];
    end else if (playing) begin
      waited_q <= '0;
      if (event_i[`GRB_EVENT_PLATE] == 3'(`GRB_PPS_PLATE)) pps_q <= 1'b1;
    end else if (step) begin
      waited_q <= waited_q + 15'd1;
      pps_q    <= 1'b0;
    end
  end

  for (genvar plate = 0; plate < PLATES; plate++) begin : g_plate
    localparam logic [31:0] Start = `GRB_SEED_STEP * (plate + 1);
    logic [ChanceBits*`GRB_BANDS-1:0] chances_q;
    logic [63:0] random_q, once, twice;
    logic [LevelBits+`GRB_POLE_BITS-1:0] product;
    logic [LevelBits-1:0] level_q, decayed;
    logic [ChanceBits-1:0] draw;
    logic [Bits:0] sample;
    logic [Bits-1:0] sample_q;

    function automatic logic [Bits-1:0] drawn_height(input logic [7:0] one, other);
      logic [20:0] spread;
      logic [2:0] own;
      own = 3'd0;
      for (int lower = 0; lower < `GRB_BANDS - 1; lower++) own = own + 3'(draw >= chances_q[ChanceBits*lower+:ChanceBits]);
      spread       = 21'(widths_q[13*own+:13]) * 21'(one > other ? other : one);
      drawn_height = Bits'(lows_q[13*own+:13]) + Bits'(spread >> 8);
    endfunction

    assign draw    = random_q[63-:ChanceBits];
    assign once    = random_q ^ random_q << 13;
    assign twice   = once ^ once >> 7;
    assign product = level_q * pole_i + (1 << `GRB_POLE_BITS - 1);
    assign decayed = LevelBits'(product >> `GRB_POLE_BITS);
    assign sample  = {1'b0, level_q[LevelBits-1-:Bits]} + {1'b0, pedestal_i} + (Bits + 1)'(level_q[`GRB_FRACTION_BITS-1]);
    assign adc_o[plate*Bits+:Bits] = sample_q;

    always_ff @(posedge clk_i) begin
      sample_q <= sample[Bits] ? '1 : sample[Bits-1:0];
      if (rst_i) begin
        chances_q <= '0;
        random_q  <= {seed_i, Start};
        level_q   <= '0;
      end else if (step) begin
        random_q <= twice ^ twice << 17;
        if (draw < chances_q[ChanceBits*`GRB_BANDS-1-:ChanceBits]) begin
          level_q <= raised(decayed, drawn_height(random_q[7:0], random_q[15:8]));
        end else begin
          level_q <= decayed;
        end
      end else if (setting && event_i[`GRB_SETTING_PLATE] == 3'(plate)) begin
        chances_q[ChanceBits*band+:ChanceBits] <= event_i[`GRB_SETTING_VALUE];
      end else if (playing && event_i[`GRB_EVENT_PLATE] == 3'(plate)) begin
        level_q <= raised(level_q, Bits'(event_i[`GRB_EVENT_HEIGHT]));
      end
    end
  end
endmodule
