// The FIFO never looks at its data, so numbering the words loses no generality. Unless overflow_o is set,
// the words come out numbered without a gap or a repeat, and all that have not come out are still inside.
logic [WIDTH-1:0] f_pushed, f_popped;
logic f_waiting;

always_ff @(posedge clk_i) begin
  f_pushed  <= rst_i ? '0 : f_pushed + push_i;
  f_popped  <= rst_i ? '0 : f_popped + (pop_i && valid_o);
  f_waiting <= !rst_i && stored != '0;
end

always_comb begin
  assume (data_i == f_pushed);
  assert (stored <= Depth);
  assert (valid_o || !f_waiting);
  if (!overflow_o) begin
    assert (f_pushed == WIDTH'(f_popped + valid_o + stored));
    assert (!valid_o || data_o == f_popped);
  end
end

for (genvar slot = 0; slot < Depth; slot++) begin : g_slot
  logic [ADDRESS_BITS-1:0] f_place;
  assign f_place = slot - read_q;
  always_comb if (!overflow_o && f_place < stored) assert (memory[slot] == WIDTH'(f_popped + valid_o + f_place));
end
