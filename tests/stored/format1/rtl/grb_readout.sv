// The readout of 1 to 5 plates: ADC samples in, one a clock, and bins out on a UART. rst_i is synchronous;
// uart_rx_i and pps_i need not be. docs/hardware.md describes the frames and the registers.
`include "grb_definitions.svh"

module grb_readout #(
    parameter int PLATES = 4
) (
    input  logic                            clk_i,
    input  logic                            rst_i,
    input  logic [PLATES*`GRB_ADC_BITS-1:0] adc_i,
    input  logic                            pps_i,
    input  logic                            uart_rx_i,
    output logic                            uart_tx_o
);
  localparam int Bits = `GRB_ADC_BITS;
  localparam int ClocksABit = `GRB_CLOCK_HZ / `GRB_BAUD;
  localparam int RecordBytes = `GRB_BIN_BYTES + PLATES * `GRB_PLATE_BYTES;
  localparam int FrameBytes = `GRB_HEADER_BYTES + RecordBytes;

  /* verilator lint_off UNUSEDSIGNAL */
  logic [32*`GRB_REGISTERS-1:0] registers;  // most are narrower than their 32 bits
  logic event_overflow;  // grb_commands checks for room first
  logic bad_frames_saturated;  // the count itself shows it
  /* verilator lint_on UNUSEDSIGNAL */
  logic stopped;
  assign stopped = rst_i || !registers[`GRB_REG_RUN];

  // Commands.
  logic [8*`GRB_HEADER_BYTES-1:0] header;
  logic [8*`GRB_EVENT_BYTES-1:0] new_event, next_event;
  logic [31:0] written_value, read_value;
  logic [15:0] bad_frames;
  logic [10:0] event_room;
  logic [7:0] rx_byte, payload_byte, address, reply_sequence, status;
  logic rx_valid, frame_start, payload_valid, frame_done, frame_bad, command, write, readable, writable;
  logic event_push, event_valid, event_pop, reply_valid, reply_done;

  grb_uart_rx #(.CLOCKS_A_BIT(ClocksABit)) u_uart_rx (.clk_i, .rst_i, .rx_i(uart_rx_i), .valid_o(rx_valid), .data_o(rx_byte));
  grb_frame_rx u_frame_rx (
      .clk_i, .rst_i, .valid_i(rx_valid), .data_i(rx_byte), .start_o(frame_start), .header_o(header),
      .valid_o(payload_valid), .data_o(payload_byte), .done_o(frame_done), .bad_o(frame_bad)
  );
  grb_counter #(.WIDTH(16)) u_bad_frames (
      .clk_i, .rst_i, .restart_i(1'b0), .add_i(frame_bad), .limit_i(16'hffff), .count_o(bad_frames),
      .saturated_o(bad_frames_saturated)
  );
  grb_commands u_commands (
      .clk_i, .rst_i, .start_i(frame_start), .header_i(header), .valid_i(payload_valid), .data_i(payload_byte),
      .done_i(frame_done), .accepted_o(command), .address_o(address), .write_o(write), .value_o(written_value),
      .readable_i(readable), .writable_i(writable), .running_i(registers[`GRB_REG_RUN]),
      .event_room_i(16'(event_room)), .event_push_o(event_push), .event_o(new_event), .reply_valid_o(reply_valid),
      .sequence_o(reply_sequence), .status_o(status), .reply_done_i(reply_done)
  );
  grb_registers #(.PLATES(PLATES)) u_registers (
      .clk_i, .rst_i, .address_i(address), .write_i(write), .value_i(written_value), .bad_frames_i(bad_frames),
      .readable_o(readable), .writable_o(writable), .value_o(read_value), .values_o(registers)
  );
  grb_fifo #(.WIDTH(8 * `GRB_EVENT_BYTES), .ADDRESS_BITS(10)) u_events (
      .clk_i, .rst_i(stopped), .push_i(event_push), .data_i(new_event), .pop_i(event_pop), .valid_o(event_valid),
      .data_o(next_event), .free_o(event_room), .overflow_o(event_overflow)
  );

  // Samples: from the pulser or the pins, through each plate's baseline and detector.
  logic [PLATES*Bits-1:0] pulser_adc, adc;
  logic [PLATES-1:0] idle, start, in_window, over_level;
  logic [4:0] record_room;
  logic [2:0] pps_pin_q;
  logic [1:0] valid_q, pps_q;
  logic pulser_valid, pulser_pps, valid, pps;

  // Two free places cover the samples that are already on their way when the pulser stops.
  grb_pulser #(.PLATES(PLATES)) u_pulser (
      .clk_i, .rst_i(stopped), .pedestal_i(registers[`GRB_REG_PEDESTAL]), .valid_i(event_valid), .event_i(next_event),
      .pop_o(event_pop), .ready_i(record_room > 5'd2), .valid_o(pulser_valid), .adc_o(pulser_adc), .pps_o(pulser_pps)
  );

  assign adc   = registers[`GRB_REG_USE_PULSER] ? pulser_adc : adc_i;
  assign valid = !registers[`GRB_REG_USE_PULSER] || pulser_valid;
  assign pps   = registers[`GRB_REG_USE_PULSER] ? pulser_pps : pps_pin_q[1] && !pps_pin_q[2];

  always_ff @(posedge clk_i) begin
    pps_pin_q <= {pps_pin_q[1:0], pps_i};
    valid_q   <= stopped ? 2'd0 : {valid_q[0], valid};
    pps_q     <= {pps_q[0], pps};
  end

  for (genvar plate = 0; plate < PLATES; plate++) begin : g_plate
    logic signed [Bits:0] signal;
    grb_baseline u_baseline (.clk_i, .rst_i(stopped), .valid_i(valid), .adc_i(adc[plate*Bits+:Bits]), .signal_o(signal));
    grb_detector u_detector (
        .clk_i, .rst_i(stopped), .threshold_i(registers[`GRB_REG_THRESHOLD]),
        .window_low_i(registers[`GRB_REG_WINDOW_LOW]), .window_high_i(registers[`GRB_REG_WINDOW_HIGH]),
        .upper_level_i(registers[`GRB_REG_UPPER_LEVEL]), .peaking_i(registers[`GRB_REG_PEAKING]),
        .dead_i(registers[`GRB_REG_DEAD]), .particle_dead_i(registers[`GRB_REG_PARTICLE_DEAD]), .valid_i(valid_q[0]),
        .signal_i(signal), .idle_o(idle[plate]), .start_o(start[plate]), .in_window_o(in_window[plate]),
        .particle_o(over_level[plate])
    );
  end

  // Bins.
  logic [8*RecordBytes-1:0] new_record, next_record;
  logic [PLATES-1:0] live, count, particle;
  logic judged_valid, judged_pps, opens, pps_missing, overflow, record_valid, record_pop;

  grb_veto #(.PLATES(PLATES)) u_veto (
      .clk_i, .rst_i(stopped), .enable_i(registers[`GRB_REG_VETO]), .reach_i(registers[`GRB_REG_VETO_REACH]),
      .peaking_i(registers[`GRB_REG_PEAKING]), .valid_i(valid_q[1]), .idle_i(idle), .start_i(start),
      .in_window_i(in_window), .particle_i(over_level), .pps_i(pps_q[1]), .valid_o(judged_valid), .live_o(live),
      .count_o(count), .particle_o(particle), .pps_o(judged_pps)
  );
  grb_timebase u_timebase (
      .clk_i, .rst_i(stopped), .bin_samples_i(registers[`GRB_REG_BIN_SAMPLES]),
      .second_samples_i(registers[`GRB_REG_SECOND_SAMPLES]), .second_step_i(registers[`GRB_REG_SECOND_STEP]),
      .pps_tolerance_i(registers[`GRB_REG_PPS_TOLERANCE]), .first_count_i(registers[`GRB_REG_FIRST_COUNT]),
      .first_phase_i(registers[`GRB_REG_FIRST_PHASE]), .valid_i(judged_valid), .pps_i(judged_pps), .opens_o(opens),
      .missing_o(pps_missing)
  );
  grb_binner #(.PLATES(PLATES)) u_binner (
      .clk_i, .rst_i(stopped), .count_limit_i(registers[`GRB_REG_COUNT_LIMIT]), .valid_i(judged_valid), .opens_i(opens),
      .live_i(live), .count_i(count), .particle_i(particle), .pps_missing_i(pps_missing), .overflow_i(overflow),
      .record_o(new_record)
  );
  grb_fifo #(.WIDTH(8 * RecordBytes), .ADDRESS_BITS(4)) u_records (
      .clk_i, .rst_i(stopped), .push_i(opens), .data_i(new_record), .pop_i(record_pop), .valid_o(record_valid),
      .data_o(next_record), .free_o(record_room), .overflow_o(overflow)
  );

  // Frames out.
  logic [8*FrameBytes-1:0] frame;
  logic [8*`GRB_REPLY_BYTES-1:0] reply;
  logic [7:0] tx_byte;
  logic frame_valid, frame_sent, tx_valid, tx_ready;

  assign reply[`GRB_REPLY_STATUS]  = status;
  assign reply[`GRB_REPLY_RUNNING] = 8'(registers[`GRB_REG_RUN]);
  assign reply[`GRB_REPLY_VALUE]   = read_value;

  grb_sender #(.RECORD_BYTES(RecordBytes)) u_sender (
      .clk_i, .rst_i, .handshake_i(registers[`GRB_REG_HANDSHAKE]), .command_i(command),
      .wanted_i(header[`GRB_HEADER_WANTED]), .record_valid_i(record_valid), .record_i(next_record),
      .record_pop_o(record_pop), .reply_valid_i(reply_valid), .reply_sequence_i(reply_sequence), .reply_i(reply),
      .reply_done_o(reply_done), .valid_o(frame_valid), .frame_o(frame), .done_i(frame_sent)
  );
  grb_frame_tx #(.BYTES(FrameBytes)) u_frame_tx (
      .clk_i, .rst_i, .valid_i(frame_valid), .frame_i(frame), .done_o(frame_sent), .valid_o(tx_valid), .data_o(tx_byte),
      .ready_i(tx_ready)
  );
  grb_uart_tx #(.CLOCKS_A_BIT(ClocksABit)) u_uart_tx (
      .clk_i, .rst_i, .valid_i(tx_valid), .data_i(tx_byte), .ready_o(tx_ready), .tx_o(uart_tx_o)
  );
endmodule
