// The readout of 1 to 5 plates: ADC samples in, one a clock, and bins out on a UART. rst_i is
// synchronous; uart_rx_i and pps_i need not be. docs/board-protocol.md describes the frames and the
// registers.
`include "grb2_definitions.svh"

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
  /* verilator lint_on UNUSEDSIGNAL */
  logic [2:0] upsets;
  logic stopped;

  assign stopped = !registers[`GRB_REG_RUN];  // as it is after a reset

  // Commands.
  logic [8*`GRB_HEADER_BYTES-1:0] header;
  logic [8*`GRB_EVENT_BYTES-1:0] new_event, next_event;
  logic [31:0] written_value, read_value, spectrum_count;
  logic [10:0] event_room;
  logic [7:0] rx_byte, payload_byte, address, reply_sequence, status;
  logic rx_valid, frame_start, payload_valid, frame_done, frame_bad, command, write, readable, writable;
  logic event_push, event_valid, event_pop, reply_valid, reply_done;

  grb_uart_rx #(.CLOCKS_A_BIT(ClocksABit)) u_uart_rx (.clk_i, .rst_i, .rx_i(uart_rx_i), .valid_o(rx_valid), .data_o(rx_byte));
  grb_frame_rx u_frame_rx (
      .clk_i, .rst_i, .valid_i(rx_valid), .data_i(rx_byte), .start_o(frame_start), .header_o(header),
      .valid_o(payload_valid), .data_o(payload_byte), .done_o(frame_done), .bad_o(frame_bad)
  );
  grb_commands u_commands (
      .clk_i, .rst_i, .start_i(frame_start), .header_i(header), .valid_i(payload_valid), .data_i(payload_byte),
      .done_i(frame_done), .accepted_o(command), .address_o(address), .write_o(write), .value_o(written_value),
      .readable_i(readable), .writable_i(writable), .running_i(registers[`GRB_REG_RUN]),
      .event_room_i(16'(event_room)), .event_push_o(event_push), .event_o(new_event), .reply_valid_o(reply_valid),
      .sequence_o(reply_sequence), .status_o(status), .reply_done_i(reply_done)
  );
  grb_registers #(.PLATES(PLATES)) u_registers (
      .clk_i, .rst_i, .address_i(address), .write_i(write), .value_i(written_value), .fetch_i(frame_done && !reply_valid),
      .bad_frame_i(frame_bad), .spectrum_count_i(spectrum_count), .readable_o(readable), .writable_o(writable),
      .value_o(read_value), .values_o(registers), .upset_o(upsets[0])
  );
  grb_fifo #(.WIDTH(8 * `GRB_EVENT_BYTES), .ADDRESS_BITS(10)) u_events (
      .clk_i, .rst_i(stopped), .push_i(event_push), .data_i(new_event), .pop_i(event_pop), .valid_o(event_valid),
      .data_o(next_event), .free_o(event_room), .overflow_o(event_overflow)
  );

  // Samples: from the pulser or the pins. All that follows moves on only in a clock with valid_q.
  logic [PLATES*Bits-1:0] pulser_adc, adc_q;
  logic [7:0] record_room;
  logic [2:0] pps_pin_q;
  logic pulser_valid, pulser_pps, valid_q, pps_q;

  // Two free places cover the samples that are already on their way when the pulser stops.
  grb_pulser #(.PLATES(PLATES)) u_pulser (
      .clk_i, .rst_i(stopped), .pedestal_i(registers[`GRB_REG_PEDESTAL]), .pole_i(registers[`GRB_REG_POLE]),
      .seed_i(registers[`GRB_REG_SEED]), .valid_i(event_valid), .event_i(next_event), .pop_o(event_pop),
      .ready_i(record_room > 8'd2), .valid_o(pulser_valid), .adc_o(pulser_adc), .pps_o(pulser_pps)
  );

  always_ff @(posedge clk_i) begin
    pps_pin_q <= {pps_pin_q[1:0], pps_i};
    adc_q     <= registers[`GRB_REG_USE_PULSER] ? pulser_adc : adc_i;
    pps_q     <= registers[`GRB_REG_USE_PULSER] ? pulser_pps : pps_pin_q[1] && !pps_pin_q[2];
    valid_q   <= !stopped && (!registers[`GRB_REG_USE_PULSER] || pulser_valid);
  end

  // Each plate's pulses.
  logic [16*PLATES-1:0] heights;
  logic [3*PLATES-1:0] found;
  logic [PLATES-1:0] idle, unsettled;
  logic [2:0] shown_plate;

  for (genvar plate = 0; plate < PLATES; plate++) begin : g_plate
    logic signed [`GRB_SHAPER_BITS-1:0] level;
    logic signed [15:0] signal;
    logic [Bits-1:0] threshold;
    logic enabled, ready, settled;

    assign threshold        = registers[32*(`GRB_ADDRESS_THRESHOLD_0+plate)+:Bits];
    assign enabled          = registers[32*`GRB_ADDRESS_PLATE_MASK+plate];
    assign unsettled[plate] = enabled && !settled;

    grb_shaper u_shaper (
        .clk_i, .rst_i(stopped), .pole_i(registers[`GRB_REG_POLE]), .ramp_i(registers[`GRB_REG_RAMP]),
        .span_i(registers[`GRB_REG_SPAN]), .gain_i(registers[32*(`GRB_ADDRESS_GAIN_0+plate)+:`GRB_GAIN_BITS]),
        .valid_i(valid_q), .adc_i(adc_q[plate*Bits+:Bits]), .ready_o(ready), .level_o(level)
    );
    grb_baseline u_baseline (
        .clk_i, .rst_i(!ready), .threshold_i(threshold), .valid_i(valid_q), .level_i(level), .signal_o(signal),
        .settled_o(settled)
    );
    grb_detector u_detector (
        .clk_i, .rst_i(stopped), .threshold_i(threshold), .edges_i(registers[32*`GRB_ADDRESS_EDGE_0+:32*(`GRB_CHANNELS+1)]),
        .upper_level_i(registers[`GRB_REG_UPPER_LEVEL]), .peaking_i(registers[`GRB_REG_PEAKING]),
        .inspect_i(registers[`GRB_REG_INSPECT]), .reject_i(registers[`GRB_REG_REJECT]),
        .half_life_i(registers[`GRB_REG_HALF_LIFE]), .dead_i(registers[`GRB_REG_DEAD]),
        .particle_dead_i(registers[`GRB_REG_PARTICLE_DEAD]), .valid_i(valid_q), .usable_i(enabled && settled),
        .signal_i(signal), .live_o(idle[plate]), .outcome_o(found[3*plate+:3]), .height_o(heights[16*plate+:16])
    );
  end

  assign shown_plate = registers[`GRB_REG_SPECTRUM_PLATE];

  grb_spectrum u_spectrum (
      .clk_i, .rst_i, .clear_i(stopped), .shift_i(registers[`GRB_REG_SPECTRUM_SHIFT]), .valid_i(valid_q),
      .outcome_i(3'(found >> 3 * shown_plate)), .height_i(16'(heights >> 16 * shown_plate)),
      .slot_i(registers[`GRB_REG_SPECTRUM_SLOT]), .count_o(spectrum_count)
  );

  // Bins.
  logic [8*RecordBytes-1:0] record;
  logic [55:0] bin_start;
  logic [3*PLATES-1:0] outcome;
  logic [PLATES-1:0] live;
  logic opens, pps_missing, pps_stray, record_push;

  grb_veto #(.PLATES(PLATES)) u_veto (
      .clk_i, .rst_i(stopped), .enable_i(registers[`GRB_REG_VETO]), .reach_i(registers[`GRB_REG_VETO_REACH]),
      .valid_i(valid_q), .live_i(idle), .outcome_i(found), .live_o(live), .outcome_o(outcome)
  );
  grb_timebase u_timebase (
      .clk_i, .rst_i(stopped), .bin_samples_i(registers[`GRB_REG_BIN_SAMPLES]),
      .second_samples_i(registers[`GRB_REG_SECOND_SAMPLES]), .pps_tolerance_i(registers[`GRB_REG_PPS_TOLERANCE]),
      .pps_delay_i(registers[`GRB_REG_PPS_DELAY]),
      .first_i({registers[`GRB_REG_FIRST_SECOND], registers[`GRB_REG_FIRST_SAMPLE]}), .valid_i(valid_q), .pps_i(pps_q),
      .opens_o(opens), .start_o(bin_start), .missing_o(pps_missing), .stray_o(pps_stray), .upset_o(upsets[1])
  );
  grb_binner #(.PLATES(PLATES)) u_binner (
      .clk_i, .rst_i(stopped), .count_limit_i(registers[`GRB_REG_COUNT_LIMIT]), .valid_i(valid_q), .opens_i(opens),
      .start_i(bin_start), .live_i(live), .outcome_i(outcome), .unsettled_i(unsettled), .pps_missing_i(pps_missing),
      .pps_stray_i(pps_stray), .upset_i(upsets != 3'd0), .full_i(record_room == 8'd0), .push_o(record_push),
      .record_o(record)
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
      .clk_i, .rst_i, .clear_i(stopped), .handshake_i(registers[`GRB_REG_HANDSHAKE]), .command_i(command),
      .wanted_i(header[`GRB_HEADER_WANTED]), .push_i(record_push), .record_i(record), .room_o(record_room),
      .reply_valid_i(reply_valid), .reply_sequence_i(reply_sequence), .reply_i(reply), .reply_done_o(reply_done),
      .valid_o(frame_valid), .frame_o(frame), .done_i(frame_sent), .upset_o(upsets[2])
  );
  grb_frame_tx #(.BYTES(FrameBytes)) u_frame_tx (
      .clk_i, .rst_i, .valid_i(frame_valid), .frame_i(frame), .done_o(frame_sent), .valid_o(tx_valid), .data_o(tx_byte),
      .ready_i(tx_ready)
  );
  grb_uart_tx #(.CLOCKS_A_BIT(ClocksABit)) u_uart_tx (
      .clk_i, .rst_i, .valid_i(tx_valid), .data_i(tx_byte), .ready_o(tx_ready), .tx_o(uart_tx_o)
  );
endmodule
