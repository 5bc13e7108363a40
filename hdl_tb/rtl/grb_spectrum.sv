// Counts pulses by height, for calibration. count_o follows slot_i a clock later. A count wraps round
// after 31 bits, and the bit above says that its parity is wrong. The parity covers the slot's number
// too, and stays wrong as the count goes on. Clearing takes 256 clocks of clear_i.
`include "grb2_definitions.svh"

module grb_spectrum (
    input  logic        clk_i,
    input  logic        rst_i,
    input  logic        clear_i,
    input  logic [ 2:0] shift_i,
    input  logic        valid_i,
    input  logic [ 2:0] outcome_i,
    input  logic [15:0] height_i,
    input  logic [ 7:0] slot_i,
    output logic [31:0] count_o
);
  logic [31:0] words[256];
  logic [31:0] word_q, shown_q;
  logic [30:0] raised;
  logic [15:0] shifted;
  logic [7:0] slot, slot_q;
  logic counts, adding_q;

  assign counts  = valid_i && outcome_i != 3'd0 && outcome_i != 3'(`GRB_PILED);
  assign shifted = height_i >> shift_i;
  assign slot    = shifted[15:8] != 8'd0 ? 8'd255 : shifted[7:0];
  assign raised  = word_q[30:0] + 31'd1;
  assign count_o = {^{shown_q, slot_i}, shown_q[30:0]};

  always_ff @(posedge clk_i) begin
    adding_q <= counts;
    shown_q  <= words[slot_i];
    if (counts) word_q <= words[slot];
    if (clear_i || adding_q) words[slot_q] <= clear_i ? {^slot_q, 31'd0} : {^{word_q, raised}, raised};
    if (rst_i) slot_q <= '0;
    else if (clear_i) slot_q <= slot_q + 8'd1;
    else if (counts) slot_q <= slot;
  end
endmodule
