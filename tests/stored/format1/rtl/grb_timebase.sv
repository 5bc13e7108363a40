// Says, in the same clock as valid_i, whether that sample opens a bin. A bin need not divide a second, so the
// place of each whole second within its bin is carried along, and a pulse per second sets the bin's phase to
// it. Without the pulse the bins run free, and missing_o is set until it returns.
module grb_timebase (
    input  logic        clk_i,
    input  logic        rst_i,
    input  logic [19:0] bin_samples_i,
    input  logic [23:0] second_samples_i,
    input  logic [19:0] second_step_i,
    input  logic [15:0] pps_tolerance_i,
    input  logic [23:0] first_count_i,
    input  logic [19:0] first_phase_i,
    input  logic        valid_i,
    input  logic        pps_i,
    output logic        opens_o,
    output logic        missing_o
);
  logic [24:0] count_q;
  logic [20:0] phase_q, phase, due_q, due, stepped, bin, half;
  logic ended, new_second, slow, fast;

  assign bin        = {1'b0, bin_samples_i};
  assign half       = bin >> 1;
  assign ended      = phase_q >= bin;
  assign phase      = ended ? 21'd0 : phase_q;
  // A pulse early in the second belongs to the second that has been counted already.
  assign new_second = pps_i ? count_q >= 25'(second_samples_i[23:1]) : count_q == 25'(second_samples_i) + 25'(pps_tolerance_i);
  assign stepped    = due_q + {1'b0, second_step_i};
  assign due        = !new_second ? due_q : stepped >= bin ? stepped - bin : stepped;
  assign slow       = phase > due + half;
  assign fast       = due > phase + half;  // that bin has been closed, and cannot be opened again
  assign opens_o    = valid_i && (ended || (pps_i && slow));

  always_ff @(posedge clk_i) begin
    if (rst_i) begin
      phase_q   <= 21'd0;
      count_q   <= {1'b0, first_count_i};
      due_q     <= {1'b0, first_phase_i};
      missing_o <= 1'b0;
    end else if (valid_i) begin
      phase_q   <= (pps_i && !fast ? due : phase) + 21'd1;
      count_q   <= (pps_i ? 25'd0 : new_second ? 25'(pps_tolerance_i) : count_q) + 25'd1;
      due_q     <= due;
      missing_o <= !pps_i && (new_second || missing_o);
    end
  end
endmodule
