// Counts the clocks with add_i high, and stops at limit_i; saturated_o says that it missed one.
// With restart_i it begins again from this clock's add_i.
module grb_counter #(
    parameter int WIDTH = 4
) (
    input  logic             clk_i,
    input  logic             rst_i,
    input  logic             restart_i,
    input  logic             add_i,
    input  logic [WIDTH-1:0] limit_i,
    output logic [WIDTH-1:0] count_o,
    output logic             saturated_o
);
  always_ff @(posedge clk_i) begin
    if (rst_i) begin
      count_o     <= '0;
      saturated_o <= 1'b0;
    end else if (restart_i) begin
      count_o     <= WIDTH'(add_i && limit_i != '0);
      saturated_o <= add_i && limit_i == '0;
    end else if (add_i) begin
      if (count_o >= limit_i) saturated_o <= 1'b1;
      else count_o <= count_o + 1'b1;
    end
  end

`ifdef FORMAL
  `include "grb_counter_properties.svh"
`endif
endmodule
