// Clocks the Verilated readout, and plays the host's side of its UART pins.
#include <cstddef>
#include <cstdint>
#include <deque>

#include "Vgrb_readout.h"
#include "verilated.h"

namespace {

struct Board {
    VerilatedContext context;
    Vgrb_readout top{&context};
    std::deque<uint8_t> waiting;
    unsigned sending = 0;  // the bits still to drive, least significant first
    int send_clocks = 0;
    unsigned receiving = 0;
    int receive_bits = 0;
    int receive_clocks = 0;

    void tick() {
        top.clk_i = 0;
        top.eval();
        top.clk_i = 1;
        top.eval();
    }

    void drive() {
        if (send_clocks == 0) {
            if (sending == 0 && !waiting.empty()) {
                sending = 0x200u | unsigned{waiting.front()} << 1;
                waiting.pop_front();
            }
            if (sending == 0) return;
            top.uart_rx_i = sending & 1;
            sending >>= 1;
            send_clocks = CLOCKS_A_BIT;
        }
        --send_clocks;
    }

    // True in the middle of a stop bit.
    bool listen() {
        if (receive_bits == 0) {
            if (!top.uart_tx_o) {
                receive_bits = 9;
                receive_clocks = CLOCKS_A_BIT + CLOCKS_A_BIT / 2;
            }
            return false;
        }
        if (--receive_clocks > 0) return false;
        receive_clocks = CLOCKS_A_BIT;
        if (--receive_bits == 0) return top.uart_tx_o;
        receiving = receiving >> 1 | unsigned{top.uart_tx_o} << 7;
        return false;
    }
};

}  // namespace

extern "C" {

void board_reset(Board* board) {
    board->top.uart_rx_i = 1;
    board->top.rst_i = 1;
    for (int clock = 0; clock < 4; ++clock) board->tick();
    board->top.rst_i = 0;
}

Board* board_open() {
    auto* board = new Board;
    board_reset(board);
    return board;
}

void board_close(Board* board) { delete board; }

// Queues `input`, and runs until it has gone in and the output has been quiet for `quiet` clocks,
// or until `output` is full. Returns the clocks run; `*size` goes in as the room in `output` and
// comes out as its use.
uint64_t board_run(Board* board, const uint8_t* input, size_t input_size, uint8_t* output, size_t* size, int quiet) {
    board->waiting.insert(board->waiting.end(), input, input + input_size);
    const size_t room = *size;
    uint64_t clocks = 0;
    *size = 0;
    for (int left = quiet; left > 0 && *size < room; --left, ++clocks) {
        board->drive();
        board->tick();
        if (board->listen()) output[(*size)++] = static_cast<uint8_t>(board->receiving);
        if (board->sending != 0 || board->receive_bits != 0) left = quiet;
    }
    return clocks;
}
}
