// The readout on Lattice's ECP5 Evaluation Board. That has no ADC, so it is driven through the pulser.
module grb_ecp5_evaluation (
    input  logic clk_i,
    input  logic uart_rx_i,
    output logic uart_tx_o
);
  // The reset lasts for the first microseconds after configuration.
  logic [7:0] awake_q = 8'd0;

  always_ff @(posedge clk_i) if (!awake_q[7]) awake_q <= awake_q + 8'd1;

  grb_readout #(.PLATES(4)) u_readout (.clk_i, .rst_i(!awake_q[7]), .adc_i(56'd0), .pps_i(1'b0), .uart_rx_i, .uart_tx_o);
endmodule
