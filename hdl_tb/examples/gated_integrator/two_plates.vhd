-- A small readout to try `grbnet bench` on: two plates, 12 bits at 10 MHz, two energy channels, and
-- bins of 1 ms that restart with each pulse per second. Registers 0 to 2 are the channels' edges as
-- charges, and register 3 is the threshold. A bin is shown for one clock with `strobe`.
library ieee;
use ieee.std_logic_1164.all;
use ieee.numeric_std.all;

entity two_plates is
  port (
    clock, reset_n, second : in std_logic;
    left, right            : in unsigned(11 downto 0);
    store                  : in std_logic;
    address                : in unsigned(1 downto 0);
    data                   : in unsigned(15 downto 0);
    strobe                 : out std_logic := '0';
    -- For each plate, from the low end: two counts and the live clocks, of 16 bits each.
    result                 : out unsigned(95 downto 0)
  );
end entity;

architecture rtl of two_plates is
  constant BIN : natural := 10000;
  constant WINDOW : natural := 10;
  type naturals is array (natural range <>) of natural;
  signal registers             : naturals(0 to 3) := (others => 0);
  signal counters              : naturals(0 to 5) := (others => 0);
  signal since                 : naturals(0 to 1) := (others => WINDOW);
  signal charge                : integer_vector(0 to 1);
  signal opened, closed, ready : boolean_vector(0 to 1);
  signal vetoed                : boolean_vector(0 to 1) := (others => false);
  signal phase                 : natural := 0;
  signal seconds               : std_logic_vector(2 downto 0) := "000";
begin
  first_plate : entity work.integrator
    port map (clock, reset_n, left, registers(3), opened(0), closed(0), charge(0), ready(0));
  second_plate : entity work.integrator
    port map (clock, reset_n, right, registers(3), opened(1), closed(1), charge(1), ready(1));

  process (clock)
    variable counted : naturals(0 to 5);
  begin
    if rising_edge(clock) then
      seconds <= seconds(1 downto 0) & second;
      if store = '1' then
        registers(to_integer(address)) <= to_integer(data);
      end if;

      counted := counters;
      for plate in 0 to 1 loop
        if opened(plate) then
          since(plate)  <= 0;
          vetoed(plate) <= opened(1 - plate) or since(1 - plate) < WINDOW;
        elsif since(plate) < WINDOW then
          since(plate)  <= since(plate) + 1;
          vetoed(plate) <= vetoed(plate) or opened(1 - plate);
        end if;
        for channel in 0 to 1 loop
          if closed(plate) and not vetoed(plate)
            and charge(plate) >= registers(channel) and charge(plate) < registers(channel + 1) then
            counted(3 * plate + channel) := counted(3 * plate + channel) + 1;
          end if;
        end loop;
        if ready(plate) then
          counted(3 * plate + 2) := counted(3 * plate + 2) + 1;
        end if;
      end loop;

      if phase = BIN - 1 or seconds(2 downto 1) = "01" then
        for field in counted'range loop
          result(16 * field + 15 downto 16 * field) <= to_unsigned(counted(field), 16);
        end loop;
        strobe   <= '1';
        phase    <= 0;
        counters <= (others => 0);
      else
        strobe   <= '0';
        phase    <= phase + 1;
        counters <= counted;
      end if;
    end if;
  end process;
end architecture;
