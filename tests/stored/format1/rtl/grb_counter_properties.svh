// Between restarts the count never falls, and it is exact unless saturated_o says otherwise.
logic f_continued, f_add;
logic [WIDTH-1:0] f_before;

always_ff @(posedge clk_i) begin
  f_continued <= !rst_i && !restart_i;
  f_before    <= count_o;
  f_add       <= add_i;
end

always_comb begin
  if (f_continued) begin
    assert (count_o >= f_before);
    assert (saturated_o || {1'b0, count_o} == {1'b0, f_before} + f_add);
  end
end
