! 1 on the square (0.1, 0.6)^2, and 0.1 around it.
subroutine initial_state(x, y, q)
    implicit none
    real(8), intent(in) :: x, y
    real(8), intent(out) :: q(1)

    q = merge(1d0, 0.1d0, min(x, y) > 0.1d0 .and. max(x, y) < 0.6d0)
end subroutine initial_state
