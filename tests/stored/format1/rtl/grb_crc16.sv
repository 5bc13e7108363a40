// One byte of CRC-16/CCITT-FALSE, without a clock.
module grb_crc16 (
    input  logic [15:0] crc_i,
    input  logic [ 7:0] data_i,
    output logic [15:0] crc_o
);
  logic [7:0] top, folded;

  assign top    = crc_i[15:8] ^ data_i;
  assign folded = top ^ {4'd0, top[7:4]};
  assign crc_o  = {crc_i[7:0], 8'd0} ^ {folded[3:0], 12'd0} ^ {3'd0, folded, 5'd0} ^ {8'd0, folded};
endmodule
