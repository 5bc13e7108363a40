// The registers, 32 bits apart in values_o. A clock with fetch_i copies the one at address_i to value_o,
// or the value that write_i sets there in that clock. readable_o and writable_o say what the address
// allows. All that can change are kept in three copies.
`include "grb2_definitions.svh"

module grb_registers #(
    parameter int PLATES = 4
) (
    input  logic                         clk_i,
    input  logic                         rst_i,
    input  logic [                  7:0] address_i,
    input  logic                         write_i,
    input  logic [                 31:0] value_i,
    input  logic                         fetch_i,
    input  logic                         bad_frame_i,
    input  logic [                 31:0] spectrum_count_i,
    output logic                         readable_o,
    output logic                         writable_o,
    output logic [                 31:0] value_o,
    output logic [32*`GRB_REGISTERS-1:0] values_o,
    output logic                         upset_o
);
  localparam logic [32*`GRB_REGISTERS-1:0] Widths = `GRB_WIDTHS;
  localparam logic [32*`GRB_REGISTERS-1:0] Offsets = `GRB_OFFSETS;

  // The writable registers lie end to end in one word, which simulates faster than one for each.
  logic [`GRB_WRITABLE_BITS-1:0] stored, written;
  logic [15:0] bad_frames;
  logic [1:0] upsets;

  assign readable_o = address_i < 8'(`GRB_REGISTERS);
  assign writable_o = readable_o && address_i >= 8'(`GRB_READ_ONLY);
  assign upset_o    = upsets != '0;

  always_ff @(posedge clk_i) begin
    if (fetch_i) begin
      if (write_i) value_o <= value_i & ~(32'hffffffff << Widths[32*address_i+:6]);
      else value_o <= readable_o ? values_o[32*address_i+:32] : 32'd0;
    end
  end

  always @* begin
    written = stored;
    if (write_i) begin
      for (int address = `GRB_READ_ONLY; address < `GRB_REGISTERS; address++) begin
        for (int place = 0; place < 32; place++) begin
          if (place < Widths[32*address+:32] && address_i == 8'(address)) written[Offsets[32*address+:32]+place] = value_i[place];
        end
      end
    end
  end

  grb_tmr #(.WIDTH(`GRB_WRITABLE_BITS)) u_writable (
      .clk_i, .rst_i, .reset_value_i(`GRB_WRITABLE_RESET), .load_i(write_i), .value_i(written), .value_o(stored),
      .upset_o(upsets[0])
  );
  grb_tmr #(.WIDTH(16)) u_bad_frames (
      .clk_i, .rst_i, .reset_value_i(16'd0), .load_i(bad_frame_i && bad_frames != '1), .value_i(bad_frames + 16'd1),
      .value_o(bad_frames), .upset_o(upsets[1])
  );

  assign values_o[32*`GRB_ADDRESS_IDENTITY+:32]       = `GRB_IDENTITY;
  assign values_o[32*`GRB_ADDRESS_PLATES+:32]         = PLATES;
  assign values_o[32*`GRB_ADDRESS_CLOCK_HZ+:32]       = `GRB_CLOCK_HZ;
  assign values_o[32*`GRB_ADDRESS_BAD_FRAMES+:32]     = 32'(bad_frames);
  assign values_o[32*`GRB_ADDRESS_SPECTRUM_COUNT+:32] = spectrum_count_i;
  for (genvar address = `GRB_READ_ONLY; address < `GRB_REGISTERS; address++) begin : g_writable
    localparam int Width = Widths[32*address+:32], Offset = Offsets[32*address+:32];
    assign values_o[32*address+:32] = 32'(stored[Offset+:Width]);
  end
endmodule
