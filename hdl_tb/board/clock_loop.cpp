// Clocks the Verilated readout, and drives its pins: the host's side of the UART, the ADC and the PPS.
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <deque>
#include <string>
#include <vector>

#include "Vgrb_readout.h"
#include "verilated.h"
#include "verilated_syms.h"

// What `eval` calls. Its locks and queues serve only threads, and would cost a sixth of the time.
void Vgrb_readout___024root___eval(Vgrb_readout___024root*);

namespace {

struct OneThread : VerilatedContext {
    OneThread() {
        threads(1);
        fatalOnError(false);  // a failed assertion must not end the host's process
    }
};

struct Board {
    OneThread context;
    Vgrb_readout top{&context};
    uint64_t clocks = 0;
    std::deque<uint8_t> waiting;
    unsigned sending = 0;  // the bits still to drive, least significant first
    int send_clocks = 0;
    unsigned receiving = 0;
    int receive_bits = 0;
    int receive_clocks = 0;
    std::vector<uint16_t> samples;  // for each clock, each plate's ADC and then the PPS
    size_t next_sample = 0;
    std::string names;

    void tick() {
        top.clk_i = 0;
        Vgrb_readout___024root___eval(top.rootp);
        top.clk_i = 1;
        Vgrb_readout___024root___eval(top.rootp);
        ++clocks;
    }

    // The pins keep their last values once the samples have run out.
    void drive_detector() {
        if (next_sample == samples.size()) return;
        unsigned __int128 packed = 0;
        for (int plate = 0; plate < PLATES; ++plate) {
            packed |= static_cast<unsigned __int128>(samples[next_sample++]) << ADC_BITS * plate;
        }
        std::memcpy(static_cast<void*>(&top.adc_i), &packed, sizeof top.adc_i);
        top.pps_i = samples[next_sample++];
    }

    void drive_uart() {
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

    // Calls `visit` with the name and the variable of each register that the build has made public.
    template <typename Visit>
    void each_register(Visit visit) {
        const VerilatedScopeNameMap* scopes = context.scopeNameMap();
        for (const auto& [scope_name, scope] : *scopes) {
            if (!scope->varsp()) continue;
            for (const auto& [name, variable] : *scope->varsp()) {
                if (variable.udims() == 0) visit(std::string{scope_name} + "." + name, variable);
            }
        }
    }
};

}  // namespace

extern "C" {

void board_reset(Board* board) {
    Verilated::threadContextp(&board->context);
    board->top.uart_rx_i = 1;
    board->top.rst_i = 1;
    board->top.eval();  // the first call also sets the design up
    for (int clock = 0; clock < 4; ++clock) board->tick();
    board->top.rst_i = 0;
}

Board* board_open() {
    auto* board = new Board;
    board_reset(board);
    return board;
}

// Verilator reports to the calling thread's context, which may be that of another board.
void board_close(Board* board) {
    Verilated::threadContextp(&board->context);
    delete board;
}

uint64_t board_clocks(Board* board) { return board->clocks; }

bool board_failed(Board* board) { return board->context.gotError(); }

void board_queue_samples(Board* board, const uint16_t* values, size_t count) {
    board->samples.erase(board->samples.begin(), board->samples.begin() + board->next_sample);
    board->samples.insert(board->samples.end(), values, values + count);
    board->next_sample = 0;
}

// Queues `input`, and runs until it has gone in and the output has been quiet for `quiet` clocks, or
// for `most` clocks. Returns how many bytes are in `output`, which must have room for all.
size_t board_run(Board* board, const uint8_t* input, size_t input_size, uint8_t* output, uint64_t quiet, uint64_t most) {
    Verilated::threadContextp(&board->context);
    board->waiting.insert(board->waiting.end(), input, input + input_size);
    size_t size = 0;
    for (uint64_t left = quiet; left > 0 && most > 0; --left, --most) {
        board->drive_uart();
        board->drive_detector();
        board->tick();
        if (board->listen()) output[size++] = static_cast<uint8_t>(board->receiving);
        if (board->sending != 0 || board->receive_bits != 0) left = quiet;
    }
    return size;
}

// A line for each register, with its name and its width.
const char* board_registers(Board* board) {
    board->names.clear();
    board->each_register([&](const std::string& name, const VerilatedVar& variable) {
        board->names += name + " " + std::to_string(variable.entBits()) + "\n";
    });
    return board->names.c_str();
}

void board_flip(Board* board, const char* wanted, int bit) {
    board->each_register([&](const std::string& name, const VerilatedVar& variable) {
        if (name == wanted) static_cast<uint8_t*>(variable.datap())[bit / 8] ^= 1 << bit % 8;
    });
}
}
