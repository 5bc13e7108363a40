// A register in three copies. value_o is their majority, which is written back on the next clock, so
// a flipped bit never shows. upset_o is high while the copies differ.
module grb_tmr #(
    parameter int WIDTH = 8
) (
    input  logic             clk_i,
    input  logic             rst_i,
    input  logic [WIDTH-1:0] reset_value_i,
    input  logic             load_i,
    input  logic [WIDTH-1:0] value_i,
    output logic [WIDTH-1:0] value_o,
    output logic             upset_o
);
  logic [WIDTH-1:0] first_q, second_q, third_q;

  assign value_o = first_q & second_q | (first_q | second_q) & third_q;
  assign upset_o = (first_q ^ second_q | first_q ^ third_q) != '0;

  // Synthesis would merge copies that have the same input; `make synth` checks that it has not.
  (* keep *)
  always_ff @(posedge clk_i) begin
    if (rst_i) {first_q, second_q, third_q} <= {3{reset_value_i}};
    else if (load_i) {first_q, second_q, third_q} <= {3{value_i}};
    else if (upset_o) {first_q, second_q, third_q} <= {3{value_o}};
  end
endmodule
