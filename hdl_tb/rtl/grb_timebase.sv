// Keeps system time; flightsw/readout/counting.py gives the rules. The outputs belong to this
// clock's sample. While opens_o is high, start_o is the start of the bin that has just ended. A time
// is 32 bits of seconds and 24 of samples.
module grb_timebase (
    input  logic        clk_i,
    input  logic        rst_i,
    input  logic [23:0] bin_samples_i,
    input  logic [23:0] second_samples_i,
    input  logic [15:0] pps_tolerance_i,
    input  logic [ 7:0] pps_delay_i,
    input  logic [55:0] first_i,
    input  logic        valid_i,
    input  logic        pps_i,
    output logic        opens_o,
    output logic [55:0] start_o,
    output logic        missing_o,
    output logic        stray_o,
    output logic        upset_o
);
  localparam logic [24:0] LongAgo = '1;

  logic [55:0] clock, now, next_edge;
  logic [24:0] since_good_q, since_stray_q, sample, second, half, tolerance;
  logic [7:0] waiting_q;
  logic [2:0] upsets;
  logic was_reached_q, reached, pulse, due, repeated, good;

  function automatic logic [55:0] later(input logic [55:0] from, input logic [23:0] samples, input logic [24:0] wrap);
    logic [24:0] sum;
    sum   = 25'(from[23:0]) + 25'(samples);
    later = sum >= wrap ? {from[55:24] + 32'd1, 24'(sum - wrap)} : {from[55:24], sum[23:0]};
  endfunction

  assign sample    = 25'(clock[23:0]);
  assign second    = 25'(second_samples_i);
  assign half      = second >> 1;
  assign tolerance = 25'(pps_tolerance_i);
  assign pulse     = waiting_q == 8'd1;
  assign missing_o = since_good_q > second + tolerance;
  assign due       = sample <= tolerance || sample + tolerance >= second;
  assign repeated  = missing_o && since_stray_q <= second + tolerance && since_stray_q + tolerance >= second;
  assign good      = pulse && (due ? since_good_q >= half : repeated);
  assign stray_o   = pulse && !(good && due);
  assign now       = good ? {clock[55:24] + 32'(sample >= half), 24'd0} : clock;
  assign reached   = now >= next_edge;
  assign opens_o   = valid_i && reached && !was_reached_q;
  assign upset_o   = upsets != 3'd0;

  grb_tmr #(.WIDTH(56)) u_clock (
      .clk_i, .rst_i, .reset_value_i(first_i), .load_i(valid_i), .value_i(later(now, 24'd1, second)), .value_o(clock),
      .upset_o(upsets[0])
  );
  grb_tmr #(.WIDTH(56)) u_next_edge (
      .clk_i, .rst_i, .reset_value_i(first_i), .load_i(valid_i && reached), .value_i(later(next_edge, bin_samples_i, second)),
      .value_o(next_edge), .upset_o(upsets[1])
  );
  grb_tmr #(.WIDTH(56)) u_start (
      .clk_i, .rst_i, .reset_value_i(56'd0), .load_i(valid_i && reached), .value_i(next_edge), .value_o(start_o),
      .upset_o(upsets[2])
  );

  // An upset in these costs at most one pulse per second, and a flag shows that.
  always_ff @(posedge clk_i) begin
    if (rst_i) begin
      was_reached_q <= 1'b1;
      waiting_q     <= '0;
      since_good_q  <= LongAgo;
      since_stray_q <= LongAgo;
    end else if (valid_i) begin
      was_reached_q <= reached;
      if (waiting_q != 8'd0) waiting_q <= waiting_q - 8'd1;
      else if (pps_i) waiting_q <= pps_delay_i;
      if (good) since_good_q <= 25'd1;
      else if (since_good_q != LongAgo) since_good_q <= since_good_q + 25'd1;
      if (pulse && !good) since_stray_q <= 25'd1;
      else if (since_stray_q != LongAgo) since_stray_q <= since_stray_q + 25'd1;
    end
  end
endmodule
