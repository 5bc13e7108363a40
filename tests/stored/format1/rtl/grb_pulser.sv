// Turns time-tagged events into ADC samples. An event is held on event_i until pop_o. A sample leaves, with
// valid_o, only while an event lies in the future and ready_i is high: time stands still otherwise, so a slow
// link changes no result.
`include "grb_definitions.svh"

module grb_pulser #(
    parameter int PLATES = 4
) (
    input  logic                            clk_i,
    input  logic                            rst_i,
    input  logic [       `GRB_ADC_BITS-1:0] pedestal_i,
    input  logic                            valid_i,
    input  logic [  8*`GRB_EVENT_BYTES-1:0] event_i,
    output logic                            pop_o,
    input  logic                            ready_i,
    output logic                            valid_o,
    output logic [PLATES*`GRB_ADC_BITS-1:0] adc_o,
    output logic                            pps_o
);
  localparam int Bits = `GRB_ADC_BITS;

  logic [15:0] waited_q;
  logic pps_q, step;

  assign pop_o = valid_i && waited_q == event_i[`GRB_EVENT_DELAY];
  assign step  = valid_i && !pop_o && ready_i;

  always_ff @(posedge clk_i) begin
    valid_o <= step && !rst_i;
    pps_o   <= pps_q;
    if (rst_i) begin
      waited_q <= 16'd0;
      pps_q    <= 1'b0;
    end else if (pop_o) begin
      waited_q <= 16'd0;
      if (event_i[`GRB_EVENT_PLATE] == `GRB_PPS_PLATE) pps_q <= 1'b1;
    end else if (step) begin
      waited_q <= waited_q + 16'd1;
      pps_q    <= 1'b0;
    end
  end

  for (genvar plate = 0; plate < PLATES; plate++) begin : g_plate
    logic [Bits-1:0] level_q, sample_q, loss;
    logic [Bits:0] raised, sample;

    assign raised = {1'b0, level_q} + {2'b0, event_i[`GRB_EVENT_HEIGHT]};
    assign sample = {1'b0, level_q} + {1'b0, pedestal_i};
    // Rounded up, so that a pulse dies out altogether.
    assign loss = (level_q >> `GRB_DECAY_SHIFT) + Bits'(level_q[`GRB_DECAY_SHIFT-1:0] != '0);
    assign adc_o[plate*Bits+:Bits] = sample_q;

    always_ff @(posedge clk_i) begin
      sample_q <= sample[Bits] ? '1 : sample[Bits-1:0];
      if (rst_i) level_q <= '0;
      else if (pop_o && event_i[`GRB_EVENT_PLATE] == 3'(plate)) level_q <= raised[Bits] ? '1 : raised[Bits-1:0];
      else if (step) level_q <= level_q - loss;
    end
  end
endmodule
