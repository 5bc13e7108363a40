// The registers, 32 bits apart in values_o. value_o shows the one at address_i, and write_i sets it on the
// clock. readable_o and writable_o say whether the address allows that.
`include "grb_definitions.svh"

module grb_registers #(
    parameter int PLATES = 4
) (
    input  logic                         clk_i,
    input  logic                         rst_i,
    input  logic [                  7:0] address_i,
    input  logic                         write_i,
    input  logic [                 31:0] value_i,
    input  logic [                 15:0] bad_frames_i,
    output logic                         readable_o,
    output logic                         writable_o,
    output logic [                 31:0] value_o,
    output logic [32*`GRB_REGISTERS-1:0] values_o
);
  localparam logic [32*`GRB_REGISTERS-1:0] ResetValues = `GRB_RESET_VALUES;
  localparam logic [32*`GRB_REGISTERS-1:0] Masks = `GRB_MASKS;

  assign readable_o = address_i < 8'(`GRB_REGISTERS);
  assign writable_o = readable_o && address_i >= 8'(`GRB_READ_ONLY);
  assign value_o    = readable_o ? values_o[32*address_i+:32] : 32'd0;

  for (genvar address = 0; address < `GRB_REGISTERS; address++) begin : g_register
    if (address == `GRB_ADDRESS_PLATES) begin : g_plates
      assign values_o[32*address+:32] = PLATES;
    end else if (address == `GRB_ADDRESS_BAD_FRAMES) begin : g_bad_frames
      assign values_o[32*address+:32] = 32'(bad_frames_i);
    end else if (address < `GRB_READ_ONLY) begin : g_constant
      assign values_o[32*address+:32] = ResetValues[32*address+:32];
    end else begin : g_writable
      logic [31:0] value_q;
      assign values_o[32*address+:32] = value_q;
      always_ff @(posedge clk_i) begin
        if (rst_i) value_q <= ResetValues[32*address+:32];
        else if (write_i && address_i == 8'(address)) value_q <= value_i & Masks[32*address+:32];
      end
    end
  end
endmodule
